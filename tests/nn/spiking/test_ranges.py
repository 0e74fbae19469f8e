"""Learned delays, thresholds and time constants stay in range, and come back from an edge."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn

from torchsal import LIF, AlphaPSP, ExpPSP, PSPFilter, SpikingLinear


def delay():
    layer = SpikingLinear(1, 1, False, neuron=LIF(), delays=5)
    layer.weight.requires_grad_(False).fill_(1)
    return layer


def arrival(layer):
    spike, times = (each.to(layer.weight.device) for each in (torch.eye(12, 1), torch.arange(12.0)))
    return layer.potentials(spike[:, None]).flatten() @ times


def coefficient(index):
    return lambda lif: lif.cell(learned(lif).new_zeros(1, 1))[index]


def first_lag(psp):
    return psp.values_for(3)[0]


TIMES = math.log(0.1), math.log(1e6)
#: A module, a number that it computes, a target out of reach, one within, and the stored range.
QUANTITIES = {
    "long delay": (delay, arrival, 9, 2, (0, 5)),
    "short delay": (delay, arrival, -4, 2, (0, 5)),
    "threshold": (lambda: LIF(learn_threshold=True), coefficient(2), -3, 0.7, (1e-6, math.inf)),
    "short tau_mem": (lambda: LIF(learn_tau=True), coefficient(0), -1, 0.5, TIMES),
    "long tau_mem": (lambda: LIF(learn_tau=True), coefficient(0), 2, 0.5, TIMES),
    "exponential": (lambda: PSPFilter(ExpPSP(2.0), 2, learn_tau=True), first_lag, 2, 0.5, TIMES),
}


def learn(module, measure, target, optimizer, updates):
    for _ in range(updates):
        module.zero_grad()
        (measure(module) - target).abs().backward()
        optimizer.step()


def learned(module):
    (parameter,) = (each for each in module.parameters() if each.requires_grad)
    return parameter


class ByHand:
    """Steps by the gradient's sign, and is no torch optimizer."""

    def __init__(self, parameter):
        self.parameter = parameter

    def step(self):
        self.parameter.data -= 0.25 * self.parameter.grad.sign()


@pytest.mark.parametrize("copied", [lambda x: x, copy.deepcopy], ids=["new", "copied"])
@pytest.mark.parametrize("name", QUANTITIES)
def test_an_optimizer_leaves_it_in_range_and_brings_it_back(name, copied, device):
    make, measure, beyond, within, (low, high) = QUANTITIES[name]
    module = copied(make().to(device))
    parameter = learned(module)
    learn(module, measure, beyond, torch.optim.Adam([parameter], 3.0), 30)
    assert min(abs(parameter.item() - edge) for edge in (low, high)) < 1e-6
    assert torch.equal(parameter, parameter.clamp(low, high))
    learn(module, measure, within, torch.optim.Rprop([parameter], 0.1, step_sizes=(0, 1)), 50)
    assert measure(module).item() == pytest.approx(within, abs=0.05)


@pytest.mark.parametrize("name", QUANTITIES)
def test_updates_by_hand_overshoot_by_one_step_at_most(name, device):
    make, measure, beyond, within, (low, high) = QUANTITIES[name]
    module = make().to(device)
    parameter = learned(module)
    learn(module, measure, beyond, ByHand(parameter), 70)
    assert low - 0.2501 <= parameter.item() <= high + 0.2501
    learn(module, measure, within, ByHand(parameter), 70)
    assert measure(module).item() == pytest.approx(within, abs=0.26)


@pytest.mark.parametrize("log_tau", [-200.0, 200.0])
def test_a_time_constant_far_out_of_range_has_a_finite_gradient(log_tau, device):
    for module in (
        LIF(learn_tau=True).to(device),
        PSPFilter(AlphaPSP(2.0), learn_tau=True).to(device),
    ):
        nn.init.constant_(learned(module), log_tau if isinstance(module, LIF) else -200)
        module(torch.rand(9, 2, 3).to(device)).sum().backward()
        assert learned(module).grad.isfinite()


def test_a_stored_negative_threshold_loads_with_a_warning_and_acts_as_the_least():
    old, x = LIF(learn_threshold=True), torch.randn(9, 2, 3)
    nn.init.constant_(old.threshold, -0.5)
    new = LIF(learn_threshold=True)
    with pytest.warns(UserWarning, match="negative learned threshold"):
        new.load_state_dict(old.state_dict())
    with pytest.warns(UserWarning, match="negative learned threshold"):
        pickle.loads(pickle.dumps(old))
    assert torch.equal(new(x), LIF(threshold=1e-6)(x))
