"""Both backends against the neuron's definition."""

import math

import pytest
import torch
from own_shapes import CutShort, OwnPSP

from torchsal import AlphaPSP, ExpPSP, RectPSP
from torchsal.engine import Network, Timing, simulate

pytestmark = pytest.mark.parametrize("backend", ["numba", "torch"])


@pytest.mark.parametrize("tau", [2, 10])
def test_a_lone_neuron_is_on_with_the_probability_sigmoid_u(backend, tau):
    u = torch.tensor([[-4.0, -1.0, 0.0, 0.7, 3.0]])
    activity = simulate(Network([u], {}, tau), 1000, replicas=1000, seed=1, backend=backend)
    # At least 1e5 refractory times give a standard error under 0.0015. A refractory time that is
    # one step off would move the middle value by 0.025.
    torch.testing.assert_close(tau * activity.rates, u.sigmoid(), atol=0.005, rtol=0)


def test_spikes_are_exactly_tau_apart_at_saturation(backend):
    network = Network([torch.full((1, 3), 1e4)], {}, tau_ref=7)
    spikes = simulate(network, 800, record=True, seed=0, backend=backend).spikes[:, 0, 0]
    for train in spikes.T:
        assert train.nonzero()[:, 0].diff().unique().tolist() == [7]


def kappa(psp, tau, d):
    if isinstance(psp, OwnPSP):
        return psp.numbers[d - 1] if d <= len(psp.numbers) else 0.0
    if isinstance(psp, CutShort) and d > 2:
        return 0.0
    if isinstance(psp, RectPSP):
        return float(d <= tau - 1)
    if isinstance(psp, AlphaPSP):
        return tau * d * math.exp(-d / psp.tau_syn) / psp.tau_syn**2
    area = sum(math.exp(-k / psp.tau_syn) for k in range(1, 500))
    return (tau - 1) * math.exp(-d / psp.tau_syn) / area


def surprise(network, spikes):
    """Score the spikes against each step's defined probability, in standard errors.

    One score for each neuron's rate, and one for each synapse and lag.
    """
    tau, spikes = network.tau_ref, spikes[:, 0].double()
    weight = torch.zeros(spikes.shape[-1], spikes.shape[-1], dtype=torch.float64)
    for (post, pre), block in network.weights.items():
        weight[network.populations[post], network.populations[pre]] = block[0].double()
    lagged = torch.stack([spikes[40 - d : -d] for d in range(1, 41)])
    kernel = torch.tensor([kappa(network.psp, tau, d) for d in range(1, 41)], dtype=torch.float64)
    u = torch.cat(network.biases, 1) + torch.tensordot(kernel, lagged, 1) @ weight.T
    p = (u - math.log(tau)).sigmoid() * (1 - lagged[: tau - 1].amax(0))
    assert not spikes[40:][p == 0].any()
    features = torch.cat([*lagged[: tau + 2], torch.ones_like(p[..., :1])], -1).flatten(0, 1)
    residual, variance = (spikes[40:] - p).flatten(0, 1), (p * (1 - p)).flatten(0, 1)
    spread = (variance.T @ features).sqrt()
    return (residual.T @ features)[spread > 5] / spread[spread > 5]


OWN = [OwnPSP((0.1, 1, 1.9)), OwnPSP((0, -1, 0, 0, 2)), OwnPSP((0.5,) * 6), CutShort(2.0)]


@pytest.mark.parametrize("psp", [RectPSP(), AlphaPSP(1.5), ExpPSP(2.0), *OWN], ids=repr)
def test_coupled_neurons_fire_with_the_defined_probability(backend, psp):
    torch.manual_seed(0)
    weights = {(1, 0): torch.randn(1, 2, 3), (0, 1): torch.randn(1, 3, 2)}
    weights[0, 0] = torch.randn(1, 3, 3) * (1 - torch.eye(3))
    network = Network([torch.randn(1, 3) / 2, torch.randn(1, 2) / 2], weights, 4, psp)
    state, parts = None, []
    for seed in range(10):  # in pieces, so that a PSP lost between two runs would show
        run = simulate(
            network, 30, replicas=300, state=state, record=True, seed=seed, backend=backend
        )
        state = run.state
        parts.append(run.spikes)
    scores = surprise(network, torch.cat(parts))
    assert len(scores) > 100
    assert scores.abs().max() < 4.5


@pytest.mark.parametrize("sizes", [(450, 70), (1100, 300)], ids=["16 bit", "8 bit"])
def test_wide_populations_fire_with_the_defined_probability(backend, sizes):
    torch.manual_seed(0)
    lower, upper = sizes
    w, b = (torch.rand(2, upper, lower) - 0.5) * 0.3
    network = Network.chain([w], [b], [torch.zeros(lower), torch.zeros(upper)], tau_ref=2)
    spikes = simulate(network, 400, replicas=4, record=True, seed=0, backend=backend).spikes
    before, now = spikes[:-1, 0].float(), spikes[1:, 0].float()
    u = torch.cat([before[..., lower:] @ b, before[..., :lower] @ w.T], -1)
    p = (u - math.log(2)).sigmoid() * (1 - before)
    # A neuron that missed part of its input would be surprising in step with that input.
    centred = u - u.mean((0, 1))
    scores = ((now - p) * centred).sum((0, 1)) / (p * (1 - p) * centred**2).sum((0, 1)).sqrt()
    assert scores.mean().abs() < 4 / math.sqrt(len(scores))
    assert scores.std() == pytest.approx(1, abs=0.12)


def test_draws_are_independent_across_neurons_steps_and_replicas(backend):
    network = Network([torch.zeros(1, 96)], {}, tau_ref=2)
    steps = 200_000 if backend == "numba" else 4000
    spikes = simulate(network, steps, replicas=2, record=True, seed=3, backend=backend).spikes
    trains = spikes.flatten(1).float()
    # Innovations are uncorrelated in time, which the refractory spikes themselves are not.
    noise = trains[1:] - (1 - trains[:-1]) / 3
    noise /= noise.std(0)
    same_step = (noise.T @ noise)[tuple(torch.triu_indices(192, 192, 1))]
    for products in same_step, (noise[1:].T @ noise[:-1]).flatten():
        scores = products / math.sqrt(steps)
        assert scores.std() == pytest.approx(1, abs=0.025)
        assert scores.abs().max() < 5.5


@pytest.mark.parametrize("longest", [0, 4, 25])
def test_each_synapse_delivers_after_its_own_delay(backend, longest):
    delays = torch.linspace(0, longest, 20).round().byte().view(1, 20, 1)
    timing = Timing(torch.full((1, 21), 2.0), torch.ones(1, 1, 21), {(1, 0): delays}, False)
    biases = [torch.full((1, n), -50.0) for n in (1, 20)]
    network = Network(biases, {(1, 0): torch.full((1, 20, 1), 100.0)}, 2, timing=timing)
    state = torch.zeros_like(simulate(network, 1, backend=backend).state)
    state[:, :, -1, 0] = True
    spikes = simulate(network, 60, state=state, record=True, backend=backend).spikes[:, 0, 0, 1:]
    assert spikes.T.nonzero().tolist() == [[i, d] for i, d in enumerate(delays.flatten().tolist())]
