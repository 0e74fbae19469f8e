"""SAL(follow=True): B takes the optimizer's steps, and nothing else of W but spikes."""

import pytest
import torch
from nn.references import Calls
from rule_cases import feedbacks, loss_of, small_model, train
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal import SAL


def attached(model, **options):
    optimizer = torch.optim.AdamW(model.parameters(), 0.05, weight_decay=0.1)
    rule = SAL(every=1000, **options).attach(model, optimizer)
    train(model, optimizer, 1)
    return rule, optimizer


def gap(layer):
    return layer.weight.detach() - layer.feedback


def test_between_phases_b_takes_ws_steps_and_by_default_stands_still(device):
    pure, following = small_model().to(device), small_model().to(device)
    (_, optimizer), still = attached(pure), feedbacks(pure)
    train(pure, optimizer, 20)
    assert torch.equal(feedbacks(pure), still)

    _, optimizer = attached(following, follow=True)
    following[2].weight.data += 1  # as by loading a checkpoint: not a step, so B must not follow
    before = gap(following[2]), gap(following[4])
    train(following, optimizer, 20)
    assert_close((gap(following[2]), gap(following[4])), before)


def test_weights_that_are_set_after_a_failed_step_do_not_reach_b(device):
    model = small_model().to(device)
    _, optimizer = attached(model, follow=True)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    model[2].requires_grad_(False).reset_parameters()
    before = model[2].feedback.clone()
    train(model, optimizer, 1)
    assert torch.equal(model[2].feedback, before)


def test_without_spikes_following_closes_no_gap(monkeypatch, device):
    monkeypatch.setattr(SAL, "feedback", lambda self, layers: {})
    model = small_model().to(device)
    before = gap(model[2])
    train(model, attached(model, follow=True)[1], 5)
    assert_close(gap(model[2]), before)


def test_finding_the_weight_in_use_within_a_step_is_no_step(monkeypatch, device):
    monkeypatch.setattr(SAL, "feedback", lambda self, layers: {})
    model = torchsal.convert(Calls(lambda m, x: x @ m.w.softmax(0), w=(6, 3))).to(device)
    optimizer, before = torch.optim.SGD(model.parameters(), lr=0), model.w_feedback.clone()
    SAL(follow=True).attach(model, optimizer)
    optimizer.step(lambda: loss_of(model).backward())
    assert torch.equal(model.w_feedback, before)


def test_each_synapse_scales_its_steps_by_its_own_factor(device):
    model = torchsal.convert(nn.Sequential(nn.Linear(6, 80), nn.Linear(80, 60))).to(device)
    _, optimizer = attached(model, follow=True, variation=0.3)
    factors = []
    for _ in range(2):
        weight, feedback = model[1].weight.detach().clone(), model[1].feedback.clone()
        train(model, optimizer, 1)
        step = model[1].weight.detach() - weight
        factors.append(((model[1].feedback - feedback) / step).where(step.abs() > 1e-3, torch.nan))
    first, second = (each[(factors[0] + factors[1]).isfinite()] for each in factors)
    assert_close(first, second, atol=1e-3, rtol=0)
    assert (first.mean().item(), first.std().item()) == pytest.approx((1, 0.3), abs=0.02)


def test_a_step_to_nan_is_named_and_changes_no_b(device):
    model = small_model().to(device)
    _, optimizer = attached(model, follow=True)
    before = feedbacks(model)
    model[4].weight.grad.fill_(torch.nan)
    if device.type != "cpu":  # The host hears of it one step late.
        optimizer.step()
    with pytest.raises(ValueError, match="Layer '4' has NaN"):
        optimizer.step()
    assert torch.equal(feedbacks(model), before)


def test_results_say_that_b_followed():
    model = small_model()
    rule, _ = attached(model, follow=True)
    assert "follow=True" in repr(rule)
    assert "follow=True" in str(torchsal.alignment(model)).splitlines()[-1]
    with pytest.warns(UserWarning, match="saved by SAL.follow=True"):
        SAL().load_state_dict(rule.state_dict())
    attached(pure := small_model())
    assert "follow" not in str(torchsal.alignment(pure))


def test_following_needs_an_optimizer_and_a_bool():
    with pytest.raises(ValueError, match="needs one"):
        SAL(follow=True).attach(small_model())
    with pytest.raises(ValueError, match="no optimizer to follow"):
        torchsal.align(small_model(), follow=True)
    with pytest.raises(ValueError, match="True or False"):
        SAL(follow="no")
