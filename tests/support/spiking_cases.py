"""Run a spiking module with all its gradients, to compare one way of running it with another."""

import copy

import torch
from torch import nn
from torch.testing import assert_close


def outcome(module, x, run=nn.Module.__call__):
    """Return the output and every gradient, under one seed."""
    x = x.detach().requires_grad_()
    torch.manual_seed(1)
    output = run(module, x)
    error = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
    assert output.any()
    return output, torch.autograd.grad(output, [x, *module.parameters()], error.to(output))


def stepped(module, x):
    state, train = None, []
    for now in x:
        spikes, state = module.step(now, state)
        train.append(spikes)
    return torch.stack(train)


def in_torch(module):
    twin = copy.deepcopy(module)
    for part in twin.modules():
        if hasattr(part, "backend"):
            part.backend = "torch"
    return twin


def assert_same(first, second):
    assert_close(first, second, atol=5e-5, rtol=2e-4)


def train_of(*shape):
    return (torch.rand(shape) < 0.4).float()
