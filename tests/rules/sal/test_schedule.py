"""By default a layer gets its spikes when the optimizer's steps have widened its gap."""

import copy
import io

import pytest
import torch
from rule_cases import angles, feedbacks
from torch import nn

import torchsal
from torchsal import SAL


def attached(**options):
    torch.manual_seed(0)
    model = nn.ModuleList(torchsal.Reciprocal(128, 64, bias=False) for _ in range(2))
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    return model, optimizer, SAL(**options).attach(model, optimizer)


def wander(model, optimizer, rule, steps, speeds):
    """Each W takes random steps of this share of its size. Return each layer's phases."""
    phases = [[] for _ in model]
    for step in steps:
        noise = torch.randn(64, 128, generator=torch.Generator().manual_seed(step))
        for layer, speed in zip(model, speeds, strict=True):
            layer.weight.grad = 0.05 * speed * noise
        before = [layer.feedback.clone() for layer in model]
        optimizer.step()
        for own, layer, old in zip(phases, model, before, strict=True):
            own += [step] * (not torch.equal(layer.feedback, old))
    return phases


def test_a_layer_that_moves_gets_spikes_and_one_that_rests_does_not():
    parts = attached()
    resting, moving = wander(*parts, range(600), (0, 0.008))
    assert len(resting) <= 3 < 4 <= len(moving) < 20
    assert max(angles(parts[0])) < 15
    assert wander(*parts, range(600, 1100), (0, 0))[0]  # but none is forgotten


def test_the_schedule_never_compares_b_with_w():
    parts = attached()
    wander(*parts, range(200), (0, 0))
    parts[0][0].reset_feedback()
    assert wander(*parts, range(200, 400), (0, 0)) == [[], []]


def test_a_fast_w_costs_no_more_than_an_update_in_25_steps():
    phases, _ = wander(*(parts := attached()), range(300), (0.05, 0))
    assert phases == list(range(0, 300, 25))
    assert parts[2].steps_spent["0"] == 4096


@pytest.mark.parametrize("options", [{"every": 50}, {"steps": 2000}], ids=str)
def test_an_explicit_every_or_steps_keeps_a_fixed_schedule(options):
    assert wander(*attached(**options), range(120), (0, 0.01)) == [[0, 50, 100]] * 2


def test_a_b_that_follows_needs_no_spikes_once_its_gap_is_closed():
    parts = attached(follow=True, tolerance=15)
    wander(*parts, range(410), (0.02, 0.02))
    phases = parts[2].phases
    wander(*parts, range(410, 900), (0.02, 0.02))
    assert parts[2].phases == phases
    assert max(angles(parts[0])) < 15


def test_a_resumed_run_has_the_same_phases_and_bits():
    model, optimizer, rule = attached()
    wander(model, optimizer, rule, range(133), (0.01, 0.02))
    torch.save(rule.state_dict(), file := io.BytesIO())
    twin = attached()
    twin[0].load_state_dict(copy.deepcopy(model.state_dict()))
    twin[2].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    phases = [wander(*x, range(133, 500), (0.01, 0.02)) for x in ((model, optimizer, rule), twin)]
    assert phases[0] == phases[1]
    assert all(phases[0])
    assert torch.equal(feedbacks(model), feedbacks(twin[0]))


def test_weights_that_turn_nan_are_named_soon():
    parts = attached()
    wander(*parts, range(100), (0, 0))
    with pytest.raises(ValueError, match="Layer '1' has NaN"):
        wander(*parts, range(100, 160), (0, torch.nan))


@pytest.mark.parametrize("shape", [(8, 6), (10, 128), (200, 300)], ids=str)
def test_the_gap_that_spikes_suggest_is_the_true_one(shape):
    true, suggested = [], []
    for _ in range(1 + 4000 // (shape[0] * shape[1] + 100)):
        layer = torchsal.Reciprocal(*shape)
        (rule := SAL().attach(layer)).step()
        true += angles(layer)
        suggested.append(torch.tensor(rule.state["marks"][0]["gap"]).atan().rad2deg().item())
    assert sum(suggested) == pytest.approx(sum(true), rel=0.2)
    assert sum(true) < 15 * len(true)
