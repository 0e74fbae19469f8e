"""nn.DataParallel's replicas, made by torch's own function with a CPU in the place of each GPU."""

import importlib

import pytest
import torch
from rule_cases import loss_of, small_model
from torch import nn
from torch.testing import assert_close

import torchsal


@pytest.fixture
def replicate(monkeypatch):
    def broadcast(tensors, devices, detach=False):
        return [[(x.detach() if detach else x).clone() for x in tensors] for _ in devices]

    module = importlib.import_module("torch.nn.parallel.replicate")
    monkeypatch.setattr(module, "_broadcast_coalesced_reshape", broadcast)
    return lambda model: module.replicate(model, [0, 1])[1]


class ReadsItsChild(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.first, self.second = nn.Embedding(5, 6), nn.Linear(6, 6), nn.Linear(6, 5)
        self.tied = nn.Linear(6, 6)
        self.tied.weight = self.first.weight

    def forward(self, x):
        return self.tied(self.first(x + self.table(torch.arange(5)))) @ self.second.weight.T


@pytest.mark.parametrize("make", [small_model, lambda: torchsal.convert(ReadsItsChild())])
def test_a_replica_sends_errors_through_its_own_b(replicate, make):
    model = make()
    parameters = [each for each in model.parameters() if each.ndim == 2]
    parameters[-1].data[0] = 0  # A weight of 0 is no missing synapse.
    expected = torch.autograd.grad(loss_of(model), parameters)
    replica = replicate(model)
    for each in model.buffers():
        each.fill_(torch.nan)
    batch = torch.randn(5, 6, generator=torch.Generator().manual_seed(0))
    assert_close(torch.autograd.grad((replica(batch) - 1).square().mean(), parameters), expected)


@pytest.mark.parametrize("make", [lambda: nn.GRU(4, 4), lambda: nn.MultiheadAttention(4, 2)])
def test_other_weights_point_to_torchrun(replicate, make):
    model = torchsal.convert(make())
    with pytest.raises(NotImplementedError, match=r"nn\.DataParallel .* torchrun"):
        replicate(model)
    replicate(torchsal.revert(model))
