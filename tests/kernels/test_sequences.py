"""The spiking layers' Triton kernels give what the torch backend and the equations give."""

import math

import pytest
import torch
from spiking_cases import assert_same, in_torch, outcome, stepped, train_of
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal import (
    GLM,
    LIF,
    AlphaPSP,
    ExpPSP,
    PSPFilter,
    Readout,
    RectPSP,
    SpikeEncoder,
    SpikingConv2d,
    SpikingLinear,
    Substrate,
)

LEARNED = {"learn_tau": True, "learn_threshold": True}
EXTENDED = {"tau_syn": 3.0, "adaptation": 0.3, "tau_adapt": 12.0}
OWN = {"tau_mem": torch.linspace(3, 12, 7), "threshold": torch.linspace(0.5, 1.2, 7)}
#: The options, and a shape. A block has 256 neurons, and a chunk 8 steps.
LIFS = {
    "plain, ragged": ({}, (11, 37, 7)),
    "one step of one neuron": ({"threshold": 0.01, **LEARNED}, (1, 1)),
    "through the reset": ({"detach_reset": False, "surrogate": "sigmoid", **LEARNED}, (16, 4, 4)),
    "subtracting": ({"reset": "subtract", "surrogate": "fast_sigmoid", "slope": 3}, (9, 3, 7)),
    "extended": ({"surrogate": "triangle", **EXTENDED, **LEARNED, **OWN}, (17, 3, 7)),
    "everything": (
        {"reset": "subtract", "decay_reset": True, "detach_reset": False, "noise": 0.2}
        | {"v_rest": 0.2, **EXTENDED, **LEARNED},
        (10, 37, 7),
    ),
}


@pytest.mark.parametrize(("options", "shape"), LIFS.values(), ids=LIFS)
def test_a_lif_equals_the_torch_backend(options, shape, device, launches):
    lif, x = (
        LIF(backend="triton", **options).to(device),
        (0.3 + 0.6 * torch.randn(shape)).to(device),
    )
    assert_same(outcome(lif, x), outcome(in_torch(lif), x))
    assert len(launches) == 2


@pytest.mark.parametrize(
    ("options", "batch"),
    [({}, 37), ({"reset": "subtract", "detach_reset": False, **EXTENDED, **LEARNED, **OWN}, 2)],
    ids=["plain", "everything"],
)
def test_a_recurrent_lif_with_delays_on_a_substrate(options, batch, device):
    neuron = LIF(**{"threshold": 0.4, **options}, backend="triton")
    layer = torchsal.convert(SpikingLinear(5, 7, neuron=neuron, recurrent=True, delays=2))
    Substrate(gain=0.2, synapse=0.2, offset=0.2, bits=6).apply(layer).to(device)
    x = train_of(7, batch, 5).to(device)
    assert_same(outcome(layer, x), outcome(in_torch(layer), x))


@pytest.mark.parametrize(
    ("psp", "shape"),
    [
        (RectPSP(), (19, 131)),
        (AlphaPSP(1.0), (20, 2, 3)),
        (ExpPSP(5.0), (7, 1)),
        (ExpPSP(5.0), (140, 3)),
    ],
    ids=str,
)
def test_a_filter_is_the_sum_over_lags(psp, shape, device):
    def slowly(module, x):
        heights = module.values().to(x)[: len(x) - 1]
        delayed = (torch.cat([0 * x[:lag], x[:-lag]]) for lag in range(1, len(heights) + 1))
        return sum(height * each for height, each in zip(heights, delayed, strict=True))

    module = PSPFilter(psp, 4, learn_tau=psp != RectPSP(), backend="triton").to(device)
    x = torch.randn(shape).to(device)
    assert_same(outcome(module, x), outcome(module, x, slowly))


def test_a_glm_fires_by_its_law_with_independent_noise(device):
    u = torch.tensor([-1.0, 0.5, 2.0]).repeat(32, 170).to(device)
    spikes = GLM(3, backend="triton")(u).cpu()
    is_ready = torch.stack([spikes[max(t - 2, 0) : t].sum(0) == 0 for t in range(32)])
    assert not spikes[~is_ready].any()
    p = torch.sigmoid(u.cpu() - math.log(3))
    # Given the past, each of these has the mean 0 and the variance 1.
    scores = is_ready * (spikes - p) / (p * (1 - p)).sqrt()
    products = [scores * scores.roll(shift, (0, 1)) for shift in [(0, 1), (0, 256), (1, 0), (8, 0)]]
    for each in [scores[:, ::3], scores[:, 1::3], scores[:, 2::3], *products]:
        assert each.sum().abs() < 4 * math.sqrt(each.count_nonzero())


@pytest.mark.parametrize("psp", [None, RectPSP()], ids=repr)
def test_a_glms_gradient_is_the_slope_of_its_probability(psp, device):
    glm, x = GLM(4, psp=psp, backend="triton"), (2 * torch.randn(10, 37, 7)).to(device)
    spikes, gradients = outcome(glm, x)
    is_ready = torch.stack([spikes[max(t - 3, 0) : t].sum(0) == 0 for t in range(10)])
    potentials = PSPFilter(psp, 4, backend="torch") if psp else nn.Identity()
    expected = outcome(potentials, x, lambda m, x: is_ready * torch.sigmoid(m(x) - math.log(4)))
    assert_same(gradients, expected[1])


@pytest.mark.parametrize(
    ("options", "shape"),
    [({}, (4, 37, 5)), ({"psp": ExpPSP(2.0), "learn_tau": True, "delays": 1}, (11, 2, 5))],
    ids=["plain", "learned"],
)
def test_a_recurrent_glm_equals_its_steps(options, shape, device):
    """The steps carry the state, and take their recurrent input and its gradient from torch."""
    layer = SpikingLinear(5, 7, tau_ref=3, recurrent=True, backend="triton", **options)
    nn.init.normal_(layer.recurrent.weight)
    Substrate(gain=0.2, offset=0.2).apply(layer).to(device)
    x = train_of(*shape).to(device)
    assert_same(outcome(layer, x), outcome(layer, x, stepped))


def test_extreme_inputs_are_certain_and_nan_shows(device):
    x = torch.tensor([-1e4, 1e4, math.nan]).repeat(6, 1).to(device)
    for neurons, count in (GLM(3, backend="triton"), 2), (LIF(backend="triton"), 6):
        spikes, (gradient,) = outcome(neurons, x)
        assert spikes.sum(0).nan_to_num(-1).tolist() == [0, count, -1]
        assert gradient[:, :2].abs().max() < 1e-6


@pytest.mark.parametrize("recurrent", [False, True])
def test_a_lifs_gradient_can_be_differentiated_again(recurrent, device):
    def penalty(module, x):
        return torch.autograd.grad(module(x).square().sum(), x, create_graph=True)[0]

    lif = LIF(threshold=0.4, learn_tau=True, backend="triton")
    module = (SpikingLinear(5, 5, neuron=lif, recurrent=True) if recurrent else lif).to(device)
    if recurrent:
        torchsal.BP().attach(module)
    twin, x = in_torch(module), train_of(5, 2, 5).to(device)
    assert_same(outcome(module, x, penalty), outcome(twin, x, penalty))


def test_a_lifs_input_and_output_may_be_changed_in_place(device):
    def residual(lif, x):
        x = 2 * x
        x += lif(x).mul_(3)
        return x

    lif, x = LIF(learn_tau=True, backend="triton").to(device), torch.randn(4, 2, 3).to(device)
    assert_same(outcome(lif, x, residual), outcome(in_torch(lif), x, residual))


def test_each_module_passes_the_backend_on(device, launches):
    triton = {"tau_ref": 2, "backend": "triton"}
    parts = {
        SpikeEncoder(3, **triton): ["_fire"],
        SpikingConv2d(1, 2, 2, **triton): ["_filter", "_fire"],
        nn.Flatten(2): [],
        SpikingLinear(8, 4, neuron=LIF(backend="triton"), psp=RectPSP()): ["_filter", "_forward"],
        Readout(4, 2, **triton): ["_filter"],
    }
    x = torch.randn(2, 1, 3, 3).to(device)
    for part, kernels in parts.items():
        launches.clear()
        x = part.to(device)(x)
        assert [launch.name for launch in launches] == kernels


def test_what_the_kernels_do_not_cover_runs_in_torch(device, launches):
    x, own = torch.randn(5, 2, 3).to(device), {"surrogate": torch.sigmoid}
    for module, given in [
        (LIF(backend="triton", **own), x),
        (LIF(backend="triton"), x.double()),
        (GLM(2, psp=ExpPSP(2.0), backend="triton"), x.double()),
    ]:
        assert_close(outcome(module, given), outcome(in_torch(module), given), atol=0, rtol=0)
    assert not launches


@pytest.mark.parametrize("neuron", [LIF, GLM])
def test_func_gives_the_eager_gradient(neuron, device):
    layer = SpikingLinear(3, 4, neuron=neuron(backend="triton"), recurrent=True).to(device)
    x, gradients = torch.randn(3, 2, 3).to(device), []
    for compute in (
        torch.func.grad,
        lambda f: lambda x: torch.autograd.grad(f(x.requires_grad_()), x)[0],
    ):
        torch.manual_seed(0)
        gradients.append(compute(lambda x: layer(x).sum())(x))
    assert_same(*gradients)
