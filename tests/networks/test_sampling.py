"""The sampling network, against exact sums, the engine, and counts on its own recordings."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torchsal import SamplingNetwork, TriangularWindow, kl_divergence
from torchsal.engine import Network, correlate, simulate
from torchsal.engine.sampling import SPIKE, Sampling, cpu, reference, sample

both_backends = pytest.mark.parametrize("backend", ["numba", "torch"])
# Up to 8 neurons have a kernel of their own.
both_kernels = pytest.mark.parametrize("n", [5, 11])


def slow_boltzmann(network):
    states = torch.tensor(list(itertools.product((0.0, 1.0), repeat=network.n))).flip(1)
    states = states.to(network.weight.device)
    return (((states @ network.weight) * states).sum(1) / 2 + states @ network.bias).softmax(0)


def histogram(states):
    indices = (states @ 2.0 ** torch.arange(states.shape[1], device=states.device)).long()
    return indices.bincount(minlength=2 ** states.shape[1]) / len(states)


@both_kernels
def test_symmetric_weights_sample_the_boltzmann_distribution(n, device):
    network = SamplingNetwork(n, spread=0.6).to(device)
    torch.testing.assert_close(network.boltzmann(), slow_boltzmann(network))
    listed = [4, 0, 2, 3]
    sampled, exact = network.distribution(20_000_000, listed), network.boltzmann(listed)
    # About 200,000 independent samples give 4e-5, and the finite τ up to 3e-4.
    assert kl_divergence(sampled, exact) < 5e-4
    network.weight *= 0.7
    assert kl_divergence(sampled, network.boltzmann(listed)) > 1.5e-3


@both_kernels
def test_asymmetric_weights_give_the_engines_rates_and_timing(n):
    network, tau, steps = SamplingNetwork(n, 6, synaptic_noise=1.0), 6, 2_000_000
    same = Network([network.bias[None]], {(0, 0): network.weight[None]}, tau)
    engine = simulate(same, steps, pairs=[(0, 0)], window=TriangularWindow(), seed=0)
    tally = cpu.sample(Sampling(*network.arrays(), tau, np.full(n, tau), steps, 0))
    # Each difference has a standard error of about 1.5e-4.
    np.testing.assert_allclose(tally.spikes / steps, engine.rates[0], atol=7e-4)
    np.testing.assert_allclose(tally.g(steps, tau), engine.g[0, 0][0, 0], atol=7e-4)
    assert np.abs(tally.g(steps, tau)).max() > 5e-3


@both_kernels
@both_backends
def test_the_sums_equal_counts_on_the_spikes(backend, n, monkeypatch):
    monkeypatch.setattr(cpu, "_NEURON_STEPS_PER_CALL", 5000)
    monkeypatch.setattr(reference, "_NEURON_STEPS_PER_BLOCK", 5000)
    network, tau, steps = SamplingNetwork(n, 7, synaptic_noise=1.0), 7, 3000
    recording, listed = np.zeros((steps, n), np.uint8), np.array([3, 1])
    job = Sampling(*network.arrays(), tau, np.full(n, tau), steps, 0)
    tally = sample(job._replace(recording=recording, listed=listed), backend)
    spikes = torch.from_numpy(recording == SPIKE).double()
    # With the last spikes' states run to their end, C is ⟨z_i z_j⟩ exactly.
    z = sum(F.pad(spikes, (0, 0, lag, tau - lag)) for lag in range(tau))
    assert torch.equal(z[:steps], torch.from_numpy(recording > 0).double())
    np.testing.assert_allclose(tally.coactivity(steps), z.T @ z / steps)
    np.testing.assert_allclose(tally.dwell / steps, histogram(z[:steps, listed].float()), atol=1e-7)
    g = correlate(spikes, spikes, tau_ref=tau, window=TriangularWindow(), backend="torch")
    np.testing.assert_allclose(tally.g(steps, tau), g, atol=1e-7)
    g = correlate(spikes, spikes, tau_ref=tau, window=TriangularWindow(), backend="numba")
    np.testing.assert_allclose(tally.g(steps, tau), g, atol=1e-7)


def test_the_backends_have_the_same_statistics():
    network, tau, copies, steps = SamplingNetwork(4, 4, synaptic_noise=1.0), 4, 40, 5000
    weight, bias = network.arrays()
    fast = cpu.sample(Sampling(weight, bias, tau, np.full(4, tau), 4_000_000, 0))
    side_by_side = np.kron(np.eye(copies), weight), np.tile(bias, copies)
    job = Sampling(*side_by_side, tau, np.full(4 * copies, tau), steps, 0)
    slow = sample(job, "torch")
    for ours, theirs in [
        (slow.coactivity(steps), fast.coactivity(4_000_000)),
        (slow.g(steps, tau), fast.g(4_000_000, tau)),
    ]:
        each = np.einsum("aiaj->aij", ours.reshape(copies, 4, copies, 4))
        error = each.std(0) / copies**0.5
        assert (abs(each.mean(0) - theirs) <= 4.5 * error).all()
        assert abs(theirs).max() > 30 * error.max()


@both_backends
def test_a_run_goes_on_from_the_ages_that_the_last_one_left(backend):
    always, ages, recordings = np.full(2, np.inf), np.array([2, 5]), np.zeros((2, 7, 2), np.uint8)
    for recording in recordings:
        job = Sampling(np.zeros((2, 2)), always, 5, ages, 7, 0, recording=recording)
        sample(job, backend)
    times = [np.flatnonzero(train == SPIKE).tolist() for train in recordings.reshape(14, 2).T]
    assert times == [[3, 8, 13], [0, 5, 10]]
    assert recordings.all()
    assert ages.tolist() == [1, 4]


@both_backends
def test_one_seed_gives_one_run_in_every_form(backend, device):
    network, before = SamplingNetwork(4, 10, backend=backend).to(device), torch.get_rng_state()
    states = network.sample(5000, seed=1)
    torch.testing.assert_close(network.distribution(5000, seed=1), histogram(states))
    assert torch.equal(network.spikes(5000, seed=1).unfold(0, 10, 1).sum(-1), states[9:])
    assert torch.equal(torch.get_rng_state(), before)
    assert not torch.equal(network.sample(5000), network.sample(5000))


@both_kernels
def test_clamping_gives_the_conditional_distribution(n, device):
    network, clamp = SamplingNetwork(n, spread=0.8).to(device), {0: 1, 3: 0}
    assert network.sample(500, clamp=clamp)[:, [0, 3]].unique(dim=0).tolist() == [[1, 0]]
    joint = network.boltzmann([1, 2, 0, 3]).view(2, 2, 4)
    sampled = network.distribution(10_000_000, [1, 2], clamp=clamp)
    assert kl_divergence(sampled, joint[0, 1] / joint[0, 1].sum()) < 5e-4
    assert kl_divergence(sampled, network.boltzmann([1, 2])) > 5e-3


def test_weights_outside_the_mask_have_no_effect(device):
    mask = torch.rand(6, 6).to(device) < 0.5
    network = SamplingNetwork(6, mask=mask).to(device)
    before = network.sample(3000, seed=0)
    network.weight[~mask | torch.eye(6, dtype=torch.bool, device=device)] = 5
    assert torch.equal(network.sample(3000, seed=0), before)


def test_a_large_network_samples_and_marginalises_but_lists_no_states():
    network = SamplingNetwork(100, spread=0.05)
    assert network.sample(200).shape == (200, 100)
    assert network.distribution(2000, [99, 0]).sum().item() == pytest.approx(1)
    with pytest.raises(ValueError, match=r"2\^100.*neurons=\["):
        network.distribution(10)
    with pytest.raises(MemoryError, match="GiB"):
        network.sample(10**13)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda network: network.sample(0), "steps"),
        (lambda network: network.sample(10, clamp={3: 1}), "0 to 2"),
        (lambda network: network.sample(10, clamp={0: 0.5}), "0 or 1"),
        (lambda network: network.distribution(10, [1, 1]), "once"),
        (lambda network: network.weight.div_(0) is None or network.sample(10), "NaN"),
        (lambda _: SamplingNetwork(3, tau_ref=1), "tau_ref"),
        (lambda _: SamplingNetwork(3, hidden=3), "visible"),
        (lambda _: SamplingNetwork(3, mask=torch.ones(2, 2)), r"\(3, 3\)"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call(SamplingNetwork(3))
