"""The engine on a substrate, against exact values and against a slow simulation of one chip."""

import math

import numpy as np
import pytest
import torch

from torchsal import ExpWindow, Reciprocal, SamplingNetwork, Substrate, TriangularWindow
from torchsal.engine import Network, correlate, simulate

backends = pytest.mark.parametrize("backend", ["numba", "torch"])


def realised(network):
    return network.substrate.mismatch_of(network).realise(network)


def pair(substrate, tau_ref=4, n=3):
    generator = torch.Generator().manual_seed(1)
    w, b = torch.randn(2, n, n, generator=generator)
    return Network.chain([w], [b], [torch.zeros(n)] * 2, tau_ref, substrate=substrate)


@backends
def test_the_ideal_substrate_gives_the_spikes_of_none(backend):
    runs = [
        simulate(pair(each), 200, pairs=[(0, 1)], record=True, seed=0, backend=backend)
        for each in (None, Substrate(seed=5))
    ]
    assert torch.equal(runs[0].spikes, runs[1].spikes)
    assert torch.equal(runs[0].g[0, 1], runs[1].g[0, 1])


@backends
@pytest.mark.parametrize("window", [TriangularWindow(2), TriangularWindow(), ExpWindow()])
def test_the_two_terms_are_the_two_orders_of_the_recorded_spikes(backend, window):
    state = torch.zeros(1, 1, max(4, len(window.values(4))), 6)
    options = {"window": window, "state": state, "record": True, "seed": 0, "backend": backend}
    activity = simulate(pair(None), 1500, pairs=[(0, 1)], apart=True, **options)
    post, pre = activity.spikes[:, 0, 0].float().split(3, dim=1)
    lags = list(enumerate(window.values(4).float(), start=1))
    acausal = sum(f * post[:-d].T @ pre[d:] for d, f in lags) / 1500
    causal = sum(f * post[d:].T @ pre[:-d] for d, f in lags) / 1500
    expected = torch.stack([acausal, causal])
    torch.testing.assert_close(activity.g[0, 1][:, 0, 0], expected, atol=1e-5, rtol=1e-3)
    g = correlate(post, pre, tau_ref=4, window=window)
    torch.testing.assert_close(acausal - causal, g, atol=1e-5, rtol=1e-3)


@backends
def test_sensors_scale_each_term_and_update_scales_both(backend):
    def terms(substrate, apart=True):
        network = pair(substrate, n=40)
        return simulate(
            network, 300, pairs=[(0, 1)], apart=apart, replicas=8, seed=0, backend=backend
        ).g[0, 1]

    true = terms(None)
    sensors, updates = (
        (terms(Substrate(**{name: 0.3})) / true)[:, (true > 0).all(0)]
        for name in ("sensor", "update")
    )
    for factors in *sensors, updates[0]:
        assert factors.mean() == pytest.approx(1, abs=0.03)
        assert factors.std() == pytest.approx(0.3, abs=0.04)
    assert abs(torch.corrcoef(sensors)[0, 1]) < 0.1
    torch.testing.assert_close(updates[0], updates[1])
    uneven = Substrate(sensor=0.3)
    torch.testing.assert_close(terms(uneven, apart=False), torch.sub(*terms(uneven)))


def test_a_gain_belongs_to_a_neuron_and_a_synapse_factor_to_one_direction():
    def factors(**fields):
        ones = torch.ones(300, 300)
        chain = Network.chain([ones], [ones], [ones[0]] * 2, substrate=Substrate(**fields))
        weights = realised(chain).weights
        return weights[1, 0][0], weights[0, 1][0]

    up, down = factors(gain=0.3)
    assert not up.std(1).any()
    assert not down.std(1).any()
    assert up.std() == pytest.approx(0.3, abs=0.05)
    up, down = factors(synapse=0.3)
    assert (up.mean(), up.std()) == pytest.approx((1, 0.3), abs=0.005)
    assert abs(torch.corrcoef(torch.stack([up.flatten(), down.T.flatten()]))[0, 1]) < 0.02
    assert not torch.equal(up, factors(synapse=0.3, seed=1)[0])


def test_drift_starts_at_nothing_moves_little_in_a_phase_and_keeps_its_spread():
    def factors(age):
        ones, substrate = torch.ones(1, 200, 200), Substrate(drift=0.2)
        network = Network([ones[:, 0]], {(0, 0): ones}, substrate=substrate, age=age)
        return realised(network).weights[0, 0].flatten()

    assert (factors(0) == 1).all()
    for age in 20, 39, 10**9 + 7:
        assert factors(age).std() == pytest.approx(0.2, abs=0.005)
        assert 0 < (factors(age + 1) - factors(age)).std() < 0.02
        assert abs(torch.corrcoef(torch.stack([factors(age), factors(age + 40)]))[0, 1]) < 0.02


def test_bits_put_weights_on_a_grid():
    stored = pair(None, n=30).weights[0, 1]
    step = stored.abs().max() / 3
    weights = realised(pair(Substrate(bits=3), n=30)).weights[0, 1]
    torch.testing.assert_close(weights, (stored / step).round() * step)


@backends
def test_offsets_and_refractory_times_set_the_rates_of_lone_neurons(backend):
    network = Network([torch.zeros(1, 50)], {}, 4, substrate=Substrate(offset=1, tau_ref=0.3))
    chip = realised(network)
    p, tau = (chip.biases[0] - math.log(4)).sigmoid(), chip.timing.refractory
    # On step ⌊τ⌋ the chance is cut by τ's fraction. From then on, the wait is geometric.
    interval = tau.floor() + (1 - p * (1 - tau.frac())) / p
    rates = simulate(network, 400, replicas=200, seed=0, backend=backend).rates
    torch.testing.assert_close(rates, 1 / interval, atol=0.004, rtol=0)
    assert tau.std() > 0.8
    assert chip.biases[0].std() > 0.7


def slowly(network, steps, copies):
    """Rates and G of a realised pair of populations, written out synapse by synapse."""
    rng, timing, tau = np.random.default_rng(0), network.timing, network.tau_ref
    n, psps, own = network.sizes[0], timing.psps[:, 0].numpy(), timing.refractory[0].numpy()
    spikes = np.zeros((steps + 100, copies, 2 * n))
    last, v = np.full((copies, 2 * n), -100), np.zeros((copies, 2 * n))
    decay, sigma = math.exp(-2 / tau), math.pi / math.sqrt(3)
    for t in range(50, len(spikes)):
        u = np.zeros_like(v)
        for (post, pre), weight in network.weights.items():
            for (i, j), delay in np.ndenumerate(timing.delays[post, pre][0].numpy()):
                past = spikes[t - 1 - int(delay) - np.arange(len(psps)), :, pre * n + j]
                u[:, post * n + i] += float(weight[0, i, j]) * (psps[:, pre * n + j] @ past)
        v = decay * v + (1 - decay) * u + sigma * math.sqrt(1 - decay**2) * rng.normal(size=v.shape)
        chance = v > math.log(tau) if timing.is_lif else 1 / (1 + tau * np.exp(-u))
        fired = rng.random(v.shape) < chance * np.clip(t - last + 1 - own, 0, 1)
        spikes[t], last, v = (
            fired,
            np.where(fired, t, last),
            np.where(fired, math.log(tau) - sigma, v),
        )
    train = spikes[100:]
    post, pre, g = train[..., :n], train[..., n:], 0
    for d in range(1, tau):
        orders = np.einsum("tci,tcj->ij", post[:-d], pre[d:]) - np.einsum(
            "tci,tcj->ij", post[d:], pre[:-d]
        )
        g += (1 - d / tau) * orders / (steps - d) / copies
    return torch.tensor(train.mean((0, 1))).float(), torch.tensor(g).float()


@backends
@pytest.mark.parametrize(
    "fields",
    [
        {"psp": 0.5, "seed": 1},
        {"delay": 3},
        {"neuron": "lif"},
        {"tau_ref": 0.3, "psp": 0.3, "delay": 1, "neuron": "LIF"},
    ],
    ids=str,
)
def test_uneven_timing_has_the_statistics_of_a_slow_simulation(backend, fields):
    def run(substrate):
        options = {"window": TriangularWindow(), "replicas": 1000, "seed": 0, "backend": backend}
        activity = simulate(pair(substrate), 400, pairs=[(0, 1)], **options)
        return activity.rates[0], activity.g[0, 1][0, 0]

    # 400,000 steps leave about 4e-4 of noise in a rate and 3e-4 in G, on each side.
    rates, g = slowly(realised(pair(Substrate(**fields))), 400, 1000)
    found = run(Substrate(**fields))
    torch.testing.assert_close(found[0], rates, atol=2.5e-3, rtol=0)
    torch.testing.assert_close(found[1], g, atol=1.5e-3, rtol=0)
    assert (run(None)[1] - g).abs().max() > 3e-3


@backends
def test_a_delayed_spike_arrives_across_the_edge_of_a_run(backend):
    weights, biases = (
        {(1, 0): torch.full((1, 8, 1), 100.0)},
        [torch.full((1, n), -50.0) for n in (1, 8)],
    )
    network = Network(biases, weights, 2, substrate=Substrate(delay=5))
    state = torch.zeros_like(simulate(network, 1, backend=backend).state)
    state[:, :, -1, 0] = True
    spikes = simulate(network, 8, state=state, record=True, backend=backend).spikes[:, 0, 0, 1:]
    delays = realised(network).timing.delays[1, 0].flatten().long()
    assert torch.equal(spikes.long(), torch.nn.functional.one_hot(delays, 8).T)


def test_threads_do_not_change_the_spikes(threads):
    def spikes(count):
        threads(count)
        network = pair(Substrate(delay=2, neuron="lif"))
        return simulate(network, 100, replicas=5, record=True, seed=0).spikes

    assert torch.equal(spikes(1), spikes(2))


@pytest.mark.parametrize(
    "fields",
    [
        {"gain": -1},
        {"sensor": math.nan},
        {"bits": 1},
        {"bits": 4.5},
        {"delay": 0.5},
        {"neuron": "hh"},
        {"psp": "0.1"},
    ],
    ids=str,
)
def test_a_bad_field_is_named(fields):
    with pytest.raises(ValueError, match=f"substrate's {next(iter(fields))} must"):
        Substrate(**fields)


EVERYTHING = {"gain": 0.3, "synapse": 0.3, "offset": 0.5, "sensor": 0.3, "bits": 6, "seed": 3}


def test_a_network_is_the_chip_that_its_layers_are():
    substrate = Substrate(**EVERYTHING, delay=3)
    layers = substrate.apply([Reciprocal(5, 4), Reciprocal(4, 3)])
    weights, feedbacks = ([getattr(x, k).detach() for x in layers] for k in ("weight", "feedback"))
    biases = [torch.zeros(5), *(layer.bias.detach() for layer in layers)]
    chip = realised(Network.chain(weights, feedbacks, biases, substrate=substrate))
    for lower, layer in enumerate(layers):
        assert torch.equal(chip.weights[lower + 1, lower][0], layer.effective_weight())
        assert torch.equal(chip.weights[lower, lower + 1][0].T, layer.feedback_in_use())
        assert torch.equal(chip.biases[lower + 1][0], layer.bias + layer.placement.offsets)
        delays = chip.timing.delays[lower + 1, lower][0]
        assert torch.equal(delays, layer.placement.delays("forward"))


def test_a_recurrent_network_is_the_chip_that_a_sampler_is():
    sampler = SamplingNetwork(6, substrate=Substrate(**EVERYTHING))
    weights = {(0, 0): sampler.weight[None]}
    chip = realised(Network([sampler.bias[None]], weights, substrate=sampler.substrate))
    assert torch.equal(chip.weights[0, 0][0], sampler.effective_weight())
    assert torch.equal(chip.biases[0][0], sampler.bias + sampler.placement.offsets)


def test_both_directions_read_a_layers_two_sensors():
    def terms(substrate):
        options = {"pairs": [(0, 1), (1, 0)], "apart": True, "seed": 0}
        return simulate(pair(substrate), 2000, **options).g

    substrate = Substrate(sensor=0.3)
    true, sensed = terms(None), terms(substrate)
    causal, acausal = substrate.apply(Reciprocal(3, 3)).placement.sensors()
    at_b = (sensed[0, 1] / true[0, 1])[:, 0, 0].mT
    torch.testing.assert_close(at_b, torch.stack([acausal, causal]))
    torch.testing.assert_close((sensed[1, 0] / true[1, 0])[:, 0, 0], at_b.flip(0))


def test_the_draws_depend_neither_on_the_batch_nor_on_the_other_weights():
    def chip(batch, pairs):
        biases = [torch.zeros(batch, 4)] * 3
        weights = dict.fromkeys(pairs, torch.ones(batch, 4, 4))
        return realised(Network(biases, weights, substrate=Substrate(**EVERYTHING)))

    full, bare = chip(3, [(1, 0), (2, 1), (2, 2), (0, 2)]), chip(2, [(2, 2)])
    assert torch.equal(full.weights[2, 2][:2], bare.weights[2, 2])
    assert torch.equal(torch.cat(full.biases, 1)[:2], torch.cat(bare.biases, 1))
    matrices = torch.cat(list(full.weights.values())).flatten(1)
    assert len(matrices.unique(dim=0)) == 12


def test_only_a_substrate_is_taken_for_one():
    with pytest.raises(TypeError, match=r"substrate must be a torchsal\.Substrate"):
        Network([torch.zeros(1, 1)], {}, substrate="brainscales-2")
