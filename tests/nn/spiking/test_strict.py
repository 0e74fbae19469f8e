"""Under the default ``strict=True``, spiking models train with no alarm, and no error crosses W."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import torchsal
from torchsal import (
    GLM,
    LIF,
    ExpPSP,
    Neuron,
    PSPFilter,
    Readout,
    SpikeEncoder,
    SpikingConv2d,
    SpikingLinear,
    Substrate,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsal")

LEARNED = {"learn_tau": True, "learn_threshold": True}


class Leaky(Neuron):
    """A user's neuron, with a learned leak for each neuron and a learned initial state."""

    def __init__(self, *shape):
        super().__init__()
        self.leak = nn.Parameter(torch.full(shape, 0.8))
        self.start = nn.Parameter(torch.zeros(1, *shape))

    def step(self, input, state=None):
        v = self.leak * (self.start if state is None else state) + input
        spikes = torchsal.spike(v - 0.2)
        return spikes, v * (1 - spikes.detach())


def lif(*shape, **options):
    return LIF(torch.full(shape, 5.0), torch.full(shape, 0.2), **LEARNED, **options)


def recurrent(neuron=None, **options):
    return SpikingLinear(8, 8, neuron=neuron, recurrent=True, **options)


def computed():
    layer = recurrent(lif(8), delays=2)
    prune.random_unstructured(layer.synapses, "weight", 0.3)
    parametrizations.weight_norm(layer.recurrent)
    return layer


#: Each takes and returns steps of this shape.
PARTS = {
    "lif": (lambda: lif(8), (8,)),
    "lif on images": (lambda: lif(2, 2, 2, v_rest=torch.full((2, 1, 1), 0.1)), (2, 2, 2)),
    "lif in torch": (lambda: lif(2, 4, backend="torch"), (2, 4)),
    "glm": (lambda: GLM(3), (8,)),
    "filtering glm": (lambda: GLM(3, psp=ExpPSP(2.0)), (8,)),
    "filter": (lambda: PSPFilter(ExpPSP(2.0), learn_tau=True), (8,)),
    "own": (lambda: Leaky(2, 4), (2, 4)),
    "recurrent lif": (lambda: recurrent(lif(8), delays=2), (8,)),
    "recurrent glm": (lambda: recurrent(tau_ref=3, psp=ExpPSP(2.0), learn_tau=True), (8,)),
    "recurrent in torch": (lambda: recurrent(tau_ref=3, backend="torch"), (8,)),
    "recurrent own": (lambda: recurrent(Leaky(8), delays=1), (8,)),
    "computed": (computed, (8,)),
    "convolution": (lambda: SpikingConv2d(2, 2, 3, padding=1, neuron=lif(2, 1, 1)), (2, 2, 2)),
    "on a chip": (
        lambda: Substrate(gain=0.2, offset=0.2, psp=0.2, delay=1, tau_ref=0.2, bits=6).apply(
            SpikingLinear(8, 8, tau_ref=3)
        ),
        (8,),
    ),
}


class Model(nn.Module):
    """Code of its own, with stock layers on both sides of a spiking part."""

    def __init__(self, name, is_stepped):
        super().__init__()
        make, self.shape = PARTS[name]
        self.first, self.part, self.last = nn.Linear(4, 8), make(), nn.Linear(8, 8)
        self.encoder, self.readout = SpikeEncoder(6, tau_ref=2), Readout(8, 2)
        self.is_stepped = is_stepped

    def forward(self, x):
        currents = self.first(x).unflatten(2, self.shape)
        if self.is_stepped:
            state, train = None, []
            for now in currents:
                spikes, state = self.part.step(now, state)
                train.append(spikes)
        output = self.last(
            (torch.stack(train) if self.is_stepped else self.part(currents)).flatten(2)
        )
        return self.readout(output) + self.readout(self.encoder(output.mean(0)))


@pytest.mark.parametrize("is_stepped", [False, True], ids=["whole", "stepped"])
@pytest.mark.parametrize("name", PARTS)
def test_no_error_crosses_a_weight_and_none_is_said_to(name, is_stepped, device):
    model, x = (
        torchsal.convert(Model(name, is_stepped)).to(device),
        torch.randn(6, 3, 4).to(device).requires_grad_(),
    )
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    torchsal.KP().attach(model, optimizer)
    for _ in range(2):
        model(x).square().sum().backward()
        optimizer.step()
    assert torchsal.audit(model, x).coverage == 1

    loss = model(x).square().sum()
    (expected,) = torch.autograd.grad(loss, x, retain_graph=True)
    for key, parameter in model.named_parameters():
        if "weight" in key:
            parameter.data.fill_(torch.nan)
    assert expected.any()
    assert_close(torch.autograd.grad(loss, x)[0], expected, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lif", "glm", "recurrent lif", "recurrent glm"])
def test_nor_when_it_is_compiled(name, device):
    torch.compiler.reset()
    model, x = (
        torchsal.convert(Model(name, False)).to(device),
        torch.randn(6, 3, 4).to(device).requires_grad_(),
    )
    gradients = []
    for each in model, torch.compile(model, fullgraph=True, backend="aot_eager"):
        torch.manual_seed(1)
        gradients.append(torch.autograd.grad(each(x).square().sum(), [x, *model.parameters()]))
    assert_close(*gradients)


def test_a_likelihood_trains_the_layers_before_it(device):
    model = torchsal.convert(Model("recurrent glm", False)).to(device)
    currents = model.first(torch.randn(9, 3, 4).to(device))
    model.part.log_prob(model.part(currents).detach(), currents).sum().backward()
    assert model.first.weight.grad.any()


def test_an_error_that_does_cross_a_spiking_layers_weight_stops_training(device):
    layer, x = (
        torchsal.convert(recurrent(lif(8))).to(device),
        torch.rand(6, 8).to(device).requires_grad_(),
    )
    for weight in layer.weight, layer.recurrent.weight:
        with pytest.raises(ValueError, match="Errors pass through"):
            torch.cdist(x, weight).sum().backward()


@pytest.mark.parametrize("is_converted", [False, True])
def test_the_networks_that_need_no_autograd_raise_no_alarm(is_converted, device):
    sampler, machine = (
        torchsal.SamplingNetwork(3).to(device),
        torchsal.BoltzmannMachine([4, 3]).to(device),
    )
    circuit = torchsal.Microcircuit([2, 3, 1], rule=torchsal.KP(), steps=60, window=20).to(device)
    if is_converted:
        torchsal.convert(nn.ModuleList([sampler, machine, circuit])).to(device)
    optimizer = torch.optim.SGD(machine.parameters(), lr=0.1)
    torchsal.OnlineSAL().attach(machine, optimizer)
    weights = sampler.weight, machine.layers[0].weight, circuit.layers[0].weight
    before = [each.tolist() for each in weights]

    torchsal.WakeSleep(sampler, data=torch.eye(3, device=device), steps=500).step()
    machine.wake_sleep(torch.eye(4, device=device))
    optimizer.step()
    circuit.learn(torch.ones(2, requires_grad=True, device=device), torch.ones(1, device=device))
    assert all(each.tolist() != old for each, old in zip(weights, before, strict=True))
    assert sampler.asymmetry() >= 0
    assert sampler.sample(5).shape == (5, 3)
