"""SAL aligns a frozen layer once, and again only if something about it has changed."""

import copy

import pytest
import torch
from rule_cases import angles
from torch import nn

from torchsal import SAL, Reciprocal, Substrate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def attached(substrate=None, device="cpu", **options):
    model = nn.Sequential(Reciprocal(12, 20).requires_grad_(False), Reciprocal(20, 2)).to(device)
    if substrate:
        substrate.apply(model)
    optimizer = torch.optim.SGD(model[1].parameters(), lr=0)
    return model, optimizer, SAL(**options).attach(model, optimizer)


def phases(model, optimizer, rule, steps):
    """Take steps, and count those on which the frozen layer's B has changed."""
    count = 0
    for _ in range(steps):
        before = model[0].feedback.clone()
        optimizer.step()
        count += not torch.equal(model[0].feedback, before)
    return count


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, 1010),
        ({"follow": True}, 1010),
        ({"steps": 50_000}, 110),
        ({"substrate": Substrate(synapse=0.2)}, 110),
    ],
    ids=str,
)
def test_a_frozen_layer_has_one_phase(options, steps, device):
    parts = attached(device=device, **options)
    assert phases(*parts, steps) == 1
    assert angles(parts[0])[0] < 15
    assert parts[2].phases_of(1) > 1


@pytest.mark.parametrize(
    "options", [{"every": 50}, {"substrate": Substrate(synapse=0.2, drift=0.05)}], ids=str
)
def test_every_and_drift_ask_for_more(options):
    assert phases(*attached(**options), 110) == 3


def test_step_asks_for_more():
    model, _, rule = parts = attached()
    phases(*parts, 1)
    before = model[0].feedback.clone()
    rule.step()
    assert not torch.equal(model[0].feedback, before)


def test_short_phases_go_on_until_the_layer_is_aligned():
    parts = attached(steps=1000)
    assert phases(*parts, 1500) > 2
    assert angles(parts[0])[0] < 20
    assert phases(*parts, 200) == 0


def test_a_phase_that_was_thrown_away_does_not_count():
    parts = attached(steps=600, gain=200)
    with pytest.warns(UserWarning, match="thrown away"):
        phases(*parts, 1)
    assert phases(*parts, 500) > 0


def test_other_weights_are_aligned_as_thoroughly_as_the_first(device):
    parts = attached(device=device)
    phases(*parts, 60)
    parts[0][0].weight.normal_()
    assert phases(*parts, 60) == 1
    assert angles(parts[0])[0] < 15


def test_a_layer_that_is_unfrozen_follows_its_weights_again():
    model, optimizer, _ = parts = attached(steps=50_000)
    phases(*parts, 60)
    optimizer.add_param_group({"params": model[0].requires_grad_().parameters()})
    assert phases(*parts, 100) == 2


@pytest.mark.parametrize("with_feedback", [True, False])
def test_a_resumed_run_aligns_again_only_if_b_was_not_saved(with_feedback, device):
    model, _, rule = parts = attached(device=device)
    phases(*parts, 60)
    twin = attached(device=device)
    twin[0].load_state_dict(copy.deepcopy(model.state_dict()))
    twin[2].load_state_dict(rule.state_dict())
    if not with_feedback:
        twin[0][0].reset_feedback()
    assert phases(*twin, 60) == (not with_feedback)
    assert angles(twin[0])[0] < 15
