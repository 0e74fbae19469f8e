"""The differentiable neuron, against the engine, exact sums and slow loops."""

import itertools
import math

import pytest
import torch

from torchsal import GLM, PSPFilter, RectPSP
from torchsal.engine import Network, simulate

both_backends = pytest.mark.parametrize("backend", [None, "torch"])


def intervals(spikes):
    """The steps between consecutive spikes of each column of (time, n)."""
    neurons, times = spikes.T.nonzero().T
    return times.diff()[neurons.diff() == 0]


@both_backends
@pytest.mark.parametrize("u", [-1.5, 0.0, 2.0])
def test_rates_and_intervals_match_the_engines(backend, u, device):
    tau, steps, n = 5, 3000, 200
    ours = GLM(tau, backend=backend).to(device)(torch.full((steps + 50, n), u, device=device))[50:]
    network = Network([torch.full((1, n), u)], {}, tau_ref=tau)
    engine = simulate(network, steps, record=True, seed=0).spikes[:, 0, 0]
    assert ours.unique().tolist() == [0, 1]
    # The standard error is at most 0.0011. A refractory time of τ ± 1 is off by 0.006 to 0.19.
    assert tau * ours.mean().item() == pytest.approx(1 / (1 + math.exp(-u)), abs=0.004)
    first, second = (
        intervals(each.cpu()).clamp(max=200).bincount(minlength=201) for each in (ours, engine)
    )
    assert first[:tau].sum() == 0 < first[tau]
    # Kolmogorov-Smirnov at the level 0.001.
    gap = (first.cumsum(0) / first.sum() - second.cumsum(0) / second.sum()).abs().max()
    assert gap < 1.95 * math.sqrt(2 / first.sum())


def test_neurons_and_steps_draw_independent_noise(device):
    # Wider than a tile of the kernel, whose keys repeat from tile to tile.
    spikes = GLM(2).to(device)(torch.zeros(400, 3 * 4096, device=device))[20:]
    centred = (spikes - spikes.mean()) / spikes.std()
    for steps, neurons in (0, 1), (0, 16), (0, 4096), (1, 1), (1, 4096):
        shifted = centred.roll((steps, neurons), (0, 1))
        assert (centred * shifted).mean().abs() < 5 / math.sqrt(spikes.numel())


@both_backends
def test_the_mean_gradient_is_the_derivative_of_the_expected_spike(backend, device):
    glm, u, h = (
        GLM(4, backend=backend).to(device),
        torch.tensor([-1.0, 0.5, 2.0], requires_grad=True, device=device),
        0.2,
    )
    glm(u.expand(1, 1000, 3)).mean(1).sum().backward()
    above, below = (glm((u + d).expand(1, 1_000_000, 3)).mean((0, 1)) for d in (h, -h))
    # The quotient has a standard error of at most 0.0018, and a bias under 0.001.
    torch.testing.assert_close(u.grad, (above - below) / (2 * h), atol=0.007, rtol=0)


@both_backends
def test_only_a_neuron_that_can_fire_has_a_gradient(backend, device):
    u = (2 * torch.randn(60, 3, 7).to(device)).requires_grad_()
    spikes, error = GLM(4, backend=backend).to(device)(u), torch.randn(60, 3, 7).to(device)
    spikes.backward(error)
    ready = torch.stack([spikes[max(t - 3, 0) : t].sum(0) == 0 for t in range(60)])
    (expected,) = torch.autograd.grad(torch.sigmoid(u - math.log(4)), u, error * ready)
    torch.testing.assert_close(u.grad, expected, atol=1e-5, rtol=1e-4)


def test_a_seed_gives_the_same_spikes_on_any_number_of_threads(threads):
    u, drawn = torch.randn(100, 30_001), []
    for count, steps in (1, 100), (3, 100), (3, 20):  # The short one starts no threads.
        threads(count)
        torch.manual_seed(0)
        drawn.append(GLM()(u[:steps]))
    assert torch.equal(drawn[0], drawn[1])
    assert torch.equal(drawn[0][:20], drawn[2])


def test_the_time_loop_is_one_node():
    def depth(node):
        return 1 + max((depth(each) for each, _ in node.next_functions if each), default=0)

    short, long = (GLM()(torch.zeros(steps, 2, requires_grad=True)) for steps in (2, 200))
    assert depth(short.grad_fn) == depth(long.grad_fn)


@both_backends
def test_log_prob_gives_each_train_the_share_with_which_it_is_drawn(backend, device):
    glm, u, count = (
        GLM(3, backend=backend).to(device),
        torch.tensor([0.5, 1.5, -0.5, 2.0, 0.0, 1.0], device=device),
        400_000,
    )
    trains = torch.tensor(list(itertools.product((0.0, 1.0), repeat=6)), device=device).flip(1).T
    p = glm.log_prob(trains, u[:, None].expand_as(trains)).sum(0).exp()
    drawn = glm(u[:, None].expand(6, count))
    shares = (2 ** torch.arange(6.0, device=device) @ drawn).long().bincount(minlength=64) / count
    assert p.sum().item() == pytest.approx(1, abs=1e-5)
    assert ((shares - p).abs() <= 4.5 * (p / count).sqrt()).all()


@pytest.mark.parametrize("steps", [1, 3, 9, 10, 11])
def test_log_prob_takes_trains_shorter_than_the_refractory_time(steps, device):
    spikes = torch.zeros(steps, 1, device=device)
    spikes[0] = 1
    total = GLM(10).to(device).log_prob(spikes, torch.zeros(steps, 1, device=device)).sum().item()
    assert total == pytest.approx(math.log(1 / 11) + max(steps - 10, 0) * math.log(10 / 11))


@both_backends
def test_extreme_potentials_are_certain_and_nan_shows(backend, device):
    u = (
        torch.tensor([-math.inf, -1e4, 1e4, math.inf, math.nan], device=device)
        .repeat(6, 1)
        .requires_grad_()
    )
    spikes = GLM(3, backend=backend).to(device)(u)
    assert spikes[:, :4].sum(0).tolist() == [0, 0, 2, 2]
    assert spikes[:, 4].isnan().all()
    spikes[:, :4].sum().backward()
    assert (u.grad[:, :4] == 0).all()


@both_backends
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_dtype_and_an_empty_batch_are_kept(backend, dtype, device):
    for batch in 0, 3:
        u = torch.zeros(5, batch, 4, dtype=dtype, requires_grad=True, device=device)
        spikes = GLM(backend=backend).to(device)(u)
        spikes.sum().backward()
        assert (spikes.dtype, spikes.shape, u.grad.dtype) == (dtype, u.shape, dtype)


def test_bad_input_is_named():
    glm = GLM()
    _, state = glm.step(torch.zeros(8, 5))
    with pytest.raises(ValueError, match=r"\(3, 5\).*\(8, 5\)"):
        glm.step(torch.zeros(3, 5), state)
    with pytest.raises(ValueError, match="at least one step"):
        glm(torch.zeros(0, 5))
    with pytest.raises(ValueError, match=r"\(4, 5\).*\(3, 5\)"):
        glm.log_prob(torch.zeros(3, 5), torch.zeros(4, 5))
    with pytest.raises(TypeError, match="float"):
        glm(torch.zeros(4, 5, dtype=torch.long))
    with pytest.raises(ValueError, match="tau_ref"):
        GLM(1)
    with pytest.raises(ValueError, match="backend"):
        GLM(backend="cuda")


@pytest.mark.parametrize("value", [2.0, 0.3, -1.0, torch.nan])
def test_log_prob_refuses_what_is_no_spike(value):
    with pytest.raises(ValueError, match="0 or 1"):
        GLM(3).log_prob(torch.tensor([0, value, 0]), torch.zeros(3))


@both_backends
@pytest.mark.parametrize("psp", [None, RectPSP()], ids=repr)
def test_the_gradient_has_the_second_derivative_of_the_probability(backend, psp, device):
    x = (2 * torch.randn(40, 3, 7).to(device)).requires_grad_()
    spikes, u = (
        GLM(4, psp=psp, backend=backend).to(device)(x),
        x if psp is None else PSPFilter(psp, 4).to(device)(x),
    )
    ready = torch.stack([spikes[max(t - 3, 0) : t].sum(0) == 0 for t in range(40)])
    penalties = []
    for output in spikes, ready * torch.sigmoid(u - math.log(4)):
        (gradient,) = torch.autograd.grad(output.sum(), x, create_graph=True)
        penalties += torch.autograd.grad(gradient.square().sum(), x)
    assert penalties[1].abs().max() > 0.01
    torch.testing.assert_close(*penalties, atol=1e-5, rtol=1e-4)


def test_the_rest_carries_over_from_step_to_step_in_a_wide_layer(device):
    # The kernel cuts a long sequence into narrower strips than a single step.
    glm, u, state, steps = GLM(5).to(device), torch.randn(600, 1100).to(device), None, []
    torch.manual_seed(1)
    whole = glm(u)
    torch.manual_seed(1)
    for now in u[:20]:
        spikes, state = glm.step(now, state)
        steps.append(spikes)
    assert torch.equal(torch.stack(steps), whole[:20])
