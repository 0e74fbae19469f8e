"""Changing a layer's output in place gives what changing a copy gives, on either backend."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchsal import GLM, LIF, ExpPSP, PSPFilter, SpikeEncoder, SpikingLinear

MODULES = {
    "lif": lambda b: LIF(learn_tau=True, backend=b),
    "glm": lambda b: GLM(3, backend=b),
    "filtering glm": lambda b: GLM(3, psp=ExpPSP(2.0), backend=b),
    "filter": lambda b: PSPFilter(ExpPSP(2.0), learn_tau=b == "torch"),
    "encoder": lambda b: SpikeEncoder(3, tau_ref=2, backend=b),
    "recurrent lif": lambda b: SpikingLinear(
        5, 16, neuron=LIF(threshold=0.5, backend=b), recurrent=True
    ),
    "recurrent glm": lambda b: SpikingLinear(
        5, 7, tau_ref=3, recurrent=True, psp=ExpPSP(2.0), learn_tau=True, backend=b
    ),
}
every_backend = pytest.mark.parametrize("backend", [None, "torch"])


def outcome(run, module, inplace, device):
    torch.manual_seed(1)
    x = (2 * torch.rand(12, 3, 5)).to(device).requires_grad_()
    output = run(module, x, nn.Dropout(inplace=inplace))
    assert output.any()
    return output, torch.autograd.grad(output.square().sum(), [x, *module.parameters()])


def whole(module, x, dropout):
    return dropout(module(x))


def stepped(module, x, dropout):
    state, train = None, []
    for now in x:
        spikes, state = module.step(now, state)
        train.append(dropout(spikes))
    return torch.stack(train)


@pytest.mark.stand_in("mps")
@every_backend
@pytest.mark.parametrize("name", MODULES)
def test_after_a_sequence(name, backend, device):
    module = MODULES[name](backend).to(device)
    assert_close(outcome(whole, module, True, device), outcome(whole, module, False, device))


@every_backend
@pytest.mark.parametrize("name", [name for name in MODULES if name != "encoder"])
def test_after_each_step(name, backend, device):
    module = MODULES[name](backend).to(device)
    assert_close(outcome(stepped, module, True, device), outcome(stepped, module, False, device))


@pytest.mark.parametrize("learn_tau", [False, True])
def test_spikes_may_be_added_to_their_own_input(learn_tau, device):
    gradients = []
    for backend in "torch", None:
        start = (
            torch.randn(6, 2, 4, generator=torch.Generator().manual_seed(0))
            .to(device)
            .requires_grad_()
        )
        x = 2 * start
        x += LIF(learn_tau=learn_tau, backend=backend).to(device)(x)
        gradients += torch.autograd.grad(x.sum(), start)
    torch.testing.assert_close(*gradients)
