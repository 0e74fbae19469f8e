"""Triton's kernel for tiles, against a replay of its noise, the exact theory and the reference."""

import dataclasses
import itertools
import math
from unittest import mock

import numpy as np
import pytest
import torch
from kernel_launches import compiled
from own_shapes import OwnPSP
from torch.testing import assert_close

from torchsal import ExpPSP, ExpWindow, Substrate, TriangularWindow
from torchsal.engine import Network, correlate, simulate
from torchsal.seeds import run_seed

PAIRS = [(1, 0), (0, 1)]


def run(network, steps, **options):
    defaults = {"pairs": PAIRS, "window": TriangularWindow(), "seed": 0, "backend": "triton"}
    return simulate(network, steps, **defaults | options)


def tile(device, n_out=64, n_in=128, batch=1, spread=0.2):
    """All numbers are multiples of 1/64, so that float16 holds them and their sums are exact."""
    w, b = (64 * spread * torch.randn(2, batch, n_out, n_in)).round().to(device) / 64
    return Network.chain([w], [b], [-b.sum(1) / 4, -w.sum(2) / 4], tau_ref=2)


def at_rest(network, replicas=1):
    """A state to start from, which spares the interpreter the warm-up."""
    return torch.zeros(network.batch, replicas, 2, sum(network.sizes), device=network.device)


def hashed(key, counter):
    z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def draws(key, places):
    x = places.astype(np.uint32) * np.uint32(0x9E3779B9) + np.uint32(key % 2**32)
    x = (x ^ x >> 16) * np.uint32(0x7FEB352D) + np.uint32(key >> 32)
    x = (x ^ x >> 15) * np.uint32(0x846CA68B)
    return ((x >> 9) + 0.5) / 2**23


def replay(network, index, steps, replica, per_split, splits, state):
    """Run one replica by the neuron's definition. Return its spikes, after two earlier rows."""
    (n_in, n_out), (split, member) = network.sizes, divmod(replica, per_split)
    program = (index * splits + split) * math.ceil(per_split / 32) + member // 32
    firsts = (0, 128) if n_out <= n_in else (128, 0)
    places = np.r_[firsts[0] + np.arange(n_in), firsts[1] + np.arange(n_out)] + member % 32 * 384
    weight = np.zeros((n_in + n_out,) * 2)
    for (post, pre), block in network.weights.items():
        weight[network.populations[post], network.populations[pre]] = block[index].cpu().numpy()
    weight *= float(network.psp.values(2))
    bias = torch.cat(network.biases, 1)[index].cpu().numpy()
    train = list(np.zeros((2, len(bias))) if state is None else state[index, replica].numpy())
    for t in range(-20 if state is None and steps else 0, steps):
        chance = torch.tensor(bias + weight @ train[-1] - math.log(2)).sigmoid().numpy()
        drawn = draws(hashed(hashed(run_seed(0), program), t), places)
        assert abs(drawn / (chance + 1e-300) - 1).min() > 1e-6, "A card may round this otherwise."
        train.append(1.0 * (drawn < chance) * (1 - train[-1]))
    return torch.tensor(np.array(train[-steps - 2 :])).float()


def check_against_replay(network, steps, replicas=1, splits=1, state=None, apart=False):
    given = None if state is None else state.to(network.device)
    options = {"replicas": replicas, "splits": splits, "state": given, "apart": apart}
    found, per_split = run(network, torch.tensor(steps), **options), replicas // splits
    for index, own in enumerate(steps):
        each = (replay(network, index, own, x, per_split, splits, state) for x in range(replicas))
        trains = torch.stack(list(each))
        assert torch.equal(found.state[index].cpu(), trains[:, -2:].bool())
        assert_close(found.rates[index].cpu(), trains[:, 2:].sum((0, 1)) / max(own * replicas, 1))
        sides = trains.unflatten(0, (splits, -1)).split(network.sizes, dim=-1)
        for post, pre in PAIRS:
            orders = (slice(1, -1), slice(2, None)), (slice(2, None), slice(1, -1))
            terms = [
                torch.einsum("srti,srtj->sij", sides[post][:, :, a], sides[pre][:, :, b])
                for a, b in orders
            ]
            terms = torch.stack(terms) * 0.5 / max(own * per_split, 1)
            g = found.g[post, pre][..., index, :, :, :].cpu()
            assert_close(g, terms if apart else terms[0] - terms[1], atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("shape", [(64, 128), (128, 64), (37, 61), (90, 23), (1, 1)])
def test_each_spike_is_that_of_a_replay(shape, device):
    network = tile(device, *shape, batch=3)
    state = torch.rand(3, 4, 2, sum(shape)) < 0.2
    check_against_replay(network, [5, 0, 1], 4, 2, state, apart=shape[0] > 40)


def test_the_warm_up_is_not_measured_and_replicas_fill_several_programs(device, launches):
    check_against_replay(tile(device, 5, 9, batch=2), [3, 0], replicas=35)
    assert [launch.grid for launch in launches] == [(4,)]


def test_a_long_run_is_cut_into_launches_without_a_trace(device, launches, monkeypatch):
    monkeypatch.setattr("torchsal.engine.populations.gpu._STRETCH", 3)
    check_against_replay(tile(device, 5, 9, batch=2), [7, 3], apart=True)
    assert len(launches) == 3


@pytest.mark.parametrize("kept", [[], [(0, 1)], PAIRS])
def test_missing_and_strided_weights_and_a_psp_of_any_height(kept, device):
    network = tile(device, 12, 20, batch=2)
    weights = {k: network.weights[k].repeat_interleave(2, 2)[..., ::2] for k in kept}
    biases = [bias[:1].expand(2, -1) for bias in network.biases]
    network = Network(biases, weights, 2, OwnPSP((-1.5,)))
    check_against_replay(network, [4, 4], state=torch.rand(2, 1, 2, 32) < 0.3)


def test_weights_beyond_float16_act_and_spoil_no_others(device):
    network = tile(device, 6, 8)
    weight = network.weights[1, 0]
    weight[0, 0, :2] = torch.tensor([2.0**100, -(2.0**101)])
    weight[0, 1, 0] = 2.0**17
    check_against_replay(network, [8], replicas=8, state=torch.zeros(1, 8, 2, 14))


def test_infinite_biases_hold_neurons_on_and_off(device):
    biases = [torch.tensor([[x]], device=device) for x in (math.inf, -math.inf)]
    network = Network(biases, {}, tau_ref=2)
    found = run(network, 6, state=at_rest(network), pairs=[], check_finite=False)
    assert found.rates[0].tolist() == pytest.approx([0.5, 0.0])


def exact_pair(w, b, biases):
    """Solve the chain of two neurons' four states. Return G and both rates."""
    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=2)), dtype=torch.float64)
    u = torch.tensor(biases) + states.flip(1) * torch.tensor([b, w])
    chances = ((u - math.log(2)).sigmoid() * (1 - states))[:, None]
    moves = (states * chances + (1 - states) * (1 - chances)).prod(2)
    shares = torch.linalg.matrix_power(moves, 200)[0]
    pairs = states.T @ (shares[:, None] * moves) @ states
    return float(pairs[1, 0] - pairs[0, 1]) / 2, (shares @ states).tolist()


@pytest.mark.parametrize(("w", "b"), [(1.3, -0.4), (0.7, 0.7)])
def test_short_replicas_of_lone_pairs_follow_the_exact_theory(w, b, device):
    eye, biases = torch.eye(64, device=device), (-0.3, 0.4)
    network = Network.chain([w * eye], [b * eye], [eye[0] * 0 + x for x in biases], tau_ref=2)
    found, (g, rates) = run(network, 32, replicas=96), exact_pair(w, b, biases)
    # 200,000 steps give G to 0.0003, where a gap of 0.1 would give 0.0013.
    assert found.g[1, 0][0, 0].diag().mean().item() == pytest.approx(g, abs=0.001)
    assert found.rates.view(2, 64).mean(1).tolist() == pytest.approx(rates, abs=0.003)


def test_coupled_tiles_behave_as_in_the_reference(device):
    network = tile(device)
    ours, theirs = (
        run(network, 100, replicas=64, splits=2, backend=x) for x in ("triton", "torch")
    )
    (first, second), (third, fourth) = ours.g[1, 0][0], theirs.g[1, 0][0]
    noise = (third - fourth).std().item()
    assert (first - second).std().item() == pytest.approx(noise, rel=0.05)
    assert (first + second - third - fourth).std().item() == pytest.approx(2**0.5 * noise, rel=0.05)
    assert (first * third).mean().item() == pytest.approx((third * fourth).mean().item(), rel=0.1)
    assert_close(ours.rates, theirs.rates, atol=0.03, rtol=0)


def test_the_noise_is_independent_across_neurons_replicas_and_steps():
    """The replay shows that these are the kernel's draws. A product of two is what enters G."""
    steps, places = 4000, np.arange(32)[:, None] * 384 + np.arange(192)
    noise = np.stack([draws(hashed(hashed(1, 0), t), places) for t in range(steps)])
    noise = torch.tensor((noise - 0.5) * 12**0.5, dtype=torch.float32)
    neurons, replicas = noise[:, 0], noise[:, :, :6].flatten(1)
    upper = tuple(torch.triu_indices(192, 192, 1))
    same_step = [(x.T @ x)[upper] for x in (neurons, replicas)]
    for products in *same_step, neurons[1:].T @ neurons[:-1]:
        assert (products / steps**0.5).std() == pytest.approx(1, abs=0.02)
        assert (products / steps**0.5).abs().max() < 5
    # Pairs of draws at one distance share their relation, so pooling them shows a far weaker one.
    spectrum = torch.fft.rfft(noise[:1000].flatten(1)).abs().square().mean(0)
    pooled = torch.fft.irfft(spectrum)[1:3072] * (1000 / 6144) ** 0.5
    assert pooled.abs().max() < 4.5


UNCOVERED = {
    "tau": lambda net: (dataclasses.replace(net, tau_ref=3), {}),
    "psp": lambda net: (dataclasses.replace(net, psp=ExpPSP(2.0)), {}),
    "delay": lambda net: (dataclasses.replace(net, substrate=Substrate(delay=2)), {}),
    "window": lambda net: (net, {"window": ExpWindow()}),
    "recording": lambda net: (net, {"record": True}),
    "own pairs": lambda net: (net, {"pairs": [(0, 0), (1, 0)]}),
    "float64": lambda net: (dataclasses.replace(net, biases=[x.double() for x in net.biases]), {}),
    "wide": lambda net: (tile(net.device, 65, 65), {}),
    "long": lambda net: (tile(net.device, 2, 129), {}),
}


@pytest.mark.parametrize("case", UNCOVERED)
def test_other_requests_run_on_the_reference(case, device, launches):
    network, options = UNCOVERED[case](tile(device, 3, 4))
    ours, theirs = (run(network, 9, backend=x, **options) for x in ("triton", "torch"))
    assert torch.equal(ours.g[1, 0], theirs.g[1, 0])
    assert not launches


def test_given_trains_are_correlated_by_the_reference(device):
    post, pre = (torch.rand(2, 30, 4) < 0.3).to(device)
    assert torch.equal(*(correlate(post, pre, backend=x) for x in ("triton", "torch")))


def test_autocast_and_bfloat16_change_nothing(device):
    network = tile(device, 3, 4)
    narrow = {pair: weight.bfloat16() for pair, weight in network.weights.items()}
    expected = run(network, 5, state=at_rest(network))
    with torch.autocast(device.type, torch.bfloat16):
        found = run(dataclasses.replace(network, weights=narrow), 5, state=at_rest(network))
    assert_close(found.g[1, 0], expected.g[1, 0], atol=0, rtol=0)


@pytest.fixture
def interpreted_card(request):
    if request.config.option.device == "cuda":
        pytest.skip("The stand-in needs Triton's interpreter.")
    return request.getfixturevalue("card")


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_a_simulation_never_waits(backend, interpreted_card):
    card, network = interpreted_card, tile(interpreted_card.device)
    card.reset()
    options = {"replicas": 32, "pairs": [(1, 0)], "check_finite": False, "backend": backend}
    run(network, torch.tensor([2]), **options)
    assert card.waits == 0
    assert backend == "torch" or card.launches <= 6


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((64, 128), {"replicas": 64, "splits": 2, "pairs": [(1, 0)]}),
        ((128, 64), {"replicas": 40, "apart": True}),
        ((3, 4), {"pairs": []}),
    ],
)
def test_the_memory_that_is_asked_for_is_what_is_taken(shape, options, interpreted_card):
    card, network = interpreted_card, tile(interpreted_card.device, *shape, batch=2)
    card.reset()
    before = card.bytes
    with mock.patch("torchsal.engine.populations.require_memory") as require_memory:
        run(network, torch.tensor([0, 0]), check_finite=False, **options)
    assert 0.95 < require_memory.call_args.args[0] / (card.peak - before) < 1.5


def test_the_operator_knows_its_shapes_without_running(monkeypatch):
    monkeypatch.setattr("torchsal.engine.backend._is_recent_card", lambda device: True)
    found = run(tile("meta", 3, 4), 1, replicas=80, splits=2, apart=True, check_finite=False)
    assert found.g[0, 1].shape == (2, 1, 2, 4, 3)
    assert found.rates.shape == (1, 7)


def test_replicas_that_cannot_fit_are_refused(device):
    with pytest.raises(MemoryError, match="Use fewer replicas"):
        run(tile(device, 1, 1), 1, replicas=10**10)


@pytest.mark.slow
def test_no_size_length_or_seed_compiles_anew(device, launches):
    for shape, steps, replicas in ((64, 128), 16, 32), ((1, 1), 1, 1), ((17, 3), 3, 50):
        network = tile(device, *shape)
        run(network, steps, replicas=replicas, seed=steps)
        run(network, steps, replicas=replicas, state=at_rest(network, replicas))
    assert len(compiled(launches, [90])) == 1


@pytest.mark.cuda
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
def test_a_real_card_is_never_waited_for(device, request):
    network = tile(device, batch=2)
    request.addfinalizer(lambda: torch.cuda.set_sync_debug_mode("default"))
    torch.cuda.set_sync_debug_mode("error")
    run(network, torch.tensor([50, 5000]), replicas=128, splits=2, check_finite=False)


@pytest.mark.cuda
def test_counts_stay_exact_in_a_long_run(device):
    network = Network([torch.full((1, n), 1e4, device=device) for n in (128, 64)], {}, tau_ref=2)
    state = at_rest(network, 32)
    state[:, :, 1, :128] = 1  # The two sides then fire in turn.
    found = run(network, 2**17, replicas=32, state=state, apart=True)
    assert_close(found.rates, torch.full_like(found.rates, 0.5), atol=0, rtol=1e-6)
    assert_close(found.g[1, 0], torch.full_like(found.g[1, 0], 0.25), atol=0, rtol=1e-6)


@pytest.mark.cuda
def test_offsets_beyond_int32_and_many_programs(device):
    batch = 2**17 + 1
    if torch.cuda.mem_get_info(device)[0] < 40 * 2**30:
        pytest.skip("This takes a large card.")
    biases = [torch.full((batch, n), 1e4, device=device) for n in (128, 64)]
    state = torch.zeros(batch, 1, 2, 192, dtype=torch.bool, device=device)
    state[:, :, 1, :128] = True
    g = run(Network(biases, {}, 2), 2, state=state, pairs=[(1, 0)], apart=True).g[1, 0]
    assert g.amin().item() == g.amax().item() == pytest.approx(0.25)
