"""The LIF neuron, against snnTorch, SpikingJelly, and its own definition."""

import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

from torchsal import LIF

both_backends = pytest.mark.parametrize("backend", [None, "torch"])
BETA = math.exp(-1 / 8)
EVERYTHING = {
    "tau_syn": 3.0,
    "adaptation": 0.3,
    "tau_adapt": 12.0,
    "learn_tau": True,
    "learn_threshold": True,
    "detach_reset": False,
}


def currents(*shape, device="cpu"):
    return (0.2 + 0.6 * torch.randn(shape or (40, 3, 7))).to(device).requires_grad_()


def assert_same(ours, theirs, sources, other_sources=None):
    assert 0.02 < ours.mean() < 0.8
    assert torch.equal(ours, theirs)
    error = torch.randn_like(ours)
    assert_close(
        torch.autograd.grad(ours, sources, error, retain_graph=True),
        torch.autograd.grad(theirs, other_sources or sources, error),
        atol=1e-4,
        rtol=2e-4,
    )


def unrolled(cell, x, states=1):
    state, train = [torch.zeros_like(x[0])] * states, []
    for now in x:
        spikes, *state = cell(now, *state)
        train.append(spikes)
    return torch.stack(train)


@both_backends
@pytest.mark.parametrize("reset", ["zero", "subtract"])
@pytest.mark.parametrize("name", ["atan", "fast_sigmoid", "sigmoid"])
def test_it_equals_snntorchs_leaky(backend, reset, name):
    snntorch = pytest.importorskip("snntorch")
    options = {"learn_threshold": True, "surrogate": name, "slope": 3.0, "backend": backend}
    ours, x = LIF(8.0, 0.9, reset=reset, learn_tau=True, **options), currents()
    spike_grad = getattr(snntorch.surrogate, name)(3.0)
    theirs = snntorch.Leaky(BETA, 0.9, spike_grad, learn_threshold=True, reset_mechanism=reset)
    theirs.beta = (-1 / ours.log_tau_mem.exp()).exp()
    shared = [x, ours.log_tau_mem]
    assert_same(
        ours(x), unrolled(theirs, x), [*shared, ours.threshold], [*shared, theirs.threshold]
    )


@both_backends
def test_it_equals_snntorchs_synaptic(backend):
    snntorch = pytest.importorskip("snntorch")
    ours, x = LIF(8.0, 2.0, tau_syn=3.0, reset="subtract", backend=backend), currents()
    assert_same(ours(x), unrolled(snntorch.Synaptic(math.exp(-1 / 3), BETA, 2.0), x, 2), [x])


@both_backends
@pytest.mark.parametrize("reset", ["zero", "subtract"])
@pytest.mark.parametrize("detach_reset", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("atan", "ATan"),
        ("sigmoid", "Sigmoid"),
        ("triangle", "PiecewiseQuadratic"),
    ],
)
def test_it_equals_spikingjellys(backend, reset, detach_reset, name, kind):
    jelly = pytest.importorskip("spikingjelly.activation_based.neuron")
    surrogate = pytest.importorskip("spikingjelly.activation_based.surrogate")
    options = {"detach_reset": detach_reset, "surrogate": name, "backend": backend}
    ours, x = LIF(8.0, 0.9, reset=reset, decay_reset=True, **options), currents()
    v_reset = 0.0 if reset == "zero" else None
    theirs = jelly.LIFNode(
        1 / (1 - BETA), False, 0.9, v_reset, getattr(surrogate, kind)(), detach_reset, "m"
    )
    assert_same(ours(x), theirs(x), [x])


def test_adaptation_follows_its_equation(device):
    x, v, a, spike, train = currents(200, 1, device=device).detach() + 0.3, 0.0, 0.0, 0, []
    for now in x.flatten().tolist():
        v, a = BETA * v * (1 - spike) + now, math.exp(-1 / 20) * a + spike
        train.append(spike := v > 1 + 0.5 * a)
    adapting = LIF(8.0, adaptation=0.5, tau_adapt=20.0).to(device)(x)
    assert adapting.flatten().tolist() == train
    assert 0 < adapting.sum() < 0.7 * LIF(8.0).to(device)(x).sum()


@pytest.mark.parametrize("reset", ["zero", "subtract"])
@pytest.mark.parametrize("shape", [(1, 5, 3), (30, 2, 16), (25, 3, 347), (12, 2, 4, 3, 5)])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_kernel_equals_the_steps_with_every_gradient(reset, shape, noise, device):
    own = (shape[2], *[1] * (len(shape) - 3))
    lif = LIF(
        4 + 9 * torch.rand(own), 0.5 + torch.rand(own), reset=reset, noise=noise, **EVERYTHING
    ).to(device)
    x = currents(*shape, device=device)
    torch.manual_seed(1)
    whole = lif(x)
    torch.manual_seed(1)
    steps = unrolled(
        lambda now, state: lif.step(now, state if isinstance(state, tuple) else None), x
    )
    assert len(list(lif.parameters())) == 4
    assert_same(whole, steps, [x, *lif.parameters()])


def test_threads_change_nothing(threads):
    lif, x, results = LIF(**EVERYTHING), currents(60, 20, 1001), []
    for count in 1, 3:
        threads(count)
        spikes = lif(x)
        results.append([spikes, *torch.autograd.grad(spikes.sum(), [x, *lif.parameters()])[:1]])
    assert_close(*results, atol=0, rtol=0)


def test_a_surrogate_of_your_own(device):
    x = currents(device=device)
    assert_same(
        LIF(surrogate=lambda excess: 1 / (1 + (math.pi * excess) ** 2)).to(device)(x),
        LIF().to(device)(x),
        [x],
    )


def test_a_gradient_can_be_differentiated_again(device):
    x, results = currents(device=device), []
    for backend in None, "torch":
        (gradient,) = torch.autograd.grad(
            LIF(backend=backend).to(device)(x).sum(), x, create_graph=True
        )
        results.append(torch.autograd.grad(gradient.square().sum(), x)[0])
    assert results[0].any()
    assert_close(*results)


@both_backends
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_dtype_an_empty_batch_and_nan_are_kept(backend, dtype, device):
    lif = LIF(backend=backend).to(device)
    assert lif(torch.zeros(5, 0, 4, dtype=dtype, device=device)).shape == (5, 0, 4)
    x = torch.tensor([[0.5, 2, math.nan]] * 2, dtype=dtype, requires_grad=True, device=device)
    spikes = lif(x)
    spikes.sum().backward()
    assert spikes.dtype == x.grad.dtype == dtype
    assert spikes.nan_to_num(7).tolist() == [[0, 1, 7]] * 2


def test_learned_numbers_show_and_are_saved(device):
    lif, x = LIF(learn_tau=True, learn_threshold=True).to(device), currents(device=device)
    with torch.no_grad():
        lif.log_tau_mem.fill_(math.log(4))
    assert "tau_mem=4, threshold=1" in repr(lif)
    other = LIF(learn_tau=True, learn_threshold=True).to(device)
    other.load_state_dict(lif.state_dict())
    for twin in other, copy.deepcopy(lif), pickle.loads(pickle.dumps(lif)):
        assert torch.equal(twin(x), LIF(4.0).to(device)(x))


@pytest.mark.parametrize(
    "options",
    [
        {"tau_mem": 0},
        {"threshold": -1},
        {"tau_syn": torch.zeros(2)},
        {"reset": "hard"},
        {"surrogate": "relu"},
        {"noise": -1},
    ],
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LIF(**options)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"tau_mem has the shape \(4,\)"):
        LIF(torch.ones(4))(currents())
    _, state = LIF().step(torch.zeros(8, 5))
    with pytest.raises(ValueError, match=r"\(3, 5\).*\(8, 5\)"):
        LIF().step(torch.zeros(3, 5), state)
    with pytest.raises(TypeError, match="state"):
        LIF().step(torch.zeros(8, 5), state.v)
