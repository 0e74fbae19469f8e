"""Ordinary ways to end up with a rule that does not run. Each is followed, or said once."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls
from rule_cases import ByHand, cheap, feedbacks, loss_of, sgd, small_model, train
from torch import nn, optim
from torch.testing import assert_close

import torchsal
from torchsal.rules import RULES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def the_warning(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        action()
    (warning,) = caught
    return str(warning.message)


@pytest.mark.parametrize("head", [nn.Linear, nn.RNNCell])
@pytest.mark.parametrize("attached_first", [False, True])
def test_a_stock_head_that_came_after_convert_is_named(head, attached_first):
    model, rule = small_model(), torchsal.KP()
    optimizer = sgd(model)

    def run():
        if attached_first:
            train(model, rule.attach(model, optimizer) and optimizer, 2)
        model[4] = head(7, 3)
        if not attached_first:
            rule.attach(model, optimizer)
        train(model, optimizer, 3)

    with pytest.raises(ValueError, match=f"{head.__name__}: 4"):
        run()
    rule.remove()
    model = torchsal.convert(small_model(), strict=False)
    optimizer, rule = sgd(model), torchsal.KP()
    assert f"{head.__name__}: 4" in the_warning(run)
    rule.attach(torchsal.convert(model, exclude="4"), optimizer)


def test_a_reciprocal_head_that_came_after_attach_is_named():
    model = small_model()
    optimizer = sgd(model)
    torchsal.KP().attach(model, optimizer)
    model[4] = torchsal.Reciprocal(7, 3)
    assert "4 were added after attach" in the_warning(lambda: train(model, optimizer, 3))


class Sharpness(optim.Optimizer):
    """Like SAM: the loop calls a method of its own, which steps an inner optimizer."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.1})
        self.base = optim.SGD(self.param_groups)

    def second_step(self):
        self.base.step()


class Lookahead(Sharpness):
    @torch.no_grad()
    def step(self):
        self.base.step()
        for parameter in self.param_groups[0]["params"]:
            parameter.mul_(0.9)


class Uninitialised(optim.Optimizer):
    def __init__(self, parameters):
        self.base = optim.SGD(parameters, 0.1)
        self.param_groups = self.base.param_groups

    def step(self):
        self.base.step()


@pytest.mark.parametrize("case", ["rebuilt", "inner", "nested", "uninitialised"])
def test_the_optimizer_that_really_steps_is_followed(case):
    model = small_model()
    kind = {"rebuilt": optim.Adam, "inner": Sharpness, "nested": Lookahead}.get(case, Uninitialised)
    given, gap = kind(model.parameters()), model[2].weight.detach() - model[2].feedback
    rule = torchsal.KP(decay=0).attach(model, given)
    step = (
        sgd(model).step
        if case == "rebuilt"
        else getattr(given, "second_step" if case == "inner" else "step")
    )
    for number in range(120):
        model.zero_grad()
        loss_of(model, number).backward()
        step()
    assert rule.optimizer_steps == rule.phases == 120
    assert_close(model[2].weight.detach() - model[2].feedback, gap)
    train(other := small_model(), sgd(other), 1)
    rule.remove()
    step()
    assert rule.phases == 120


def test_a_step_that_raised_does_not_hide_the_next_optimizer():
    model = small_model()
    rule = torchsal.KP().attach(model, optimizer := sgd(model))
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    train(model, sgd(model), 2)
    assert rule.phases == 2


def test_training_without_any_step_of_the_rule_is_said_once():
    model = small_model()
    rule = torchsal.SAL().attach(model)
    assert "without an optimizer" in the_warning(lambda: train(model, sgd(model), 250))
    rule.remove()
    torchsal.SAL().attach(model, sgd(model))
    assert "hears of no optimizer step" in the_warning(lambda: train(model, ByHand(model), 250))


def test_no_false_alarm_for_accumulation_phases_by_hand_or_a_fixed_b():
    model = small_model()
    rule = cheap("sal").attach(model, sgd(model))
    for number in range(250):
        loss_of(model, number).backward()
    rule.attach(model).step()
    train(model, sgd(model), 250)
    assert rule.phases == 1
    rule.remove()
    torchsal.FA().attach(model)
    train(model, sgd(model), 250)


def test_a_failed_attach_claims_nothing_and_keeps_the_old_attachment():
    model, broken = small_model(), small_model()
    rule = torchsal.KP().attach(model, optimizer := sgd(model))
    train(model, optimizer, 1)
    broken[4].weight.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        rule.attach(broken, sgd(broken))
    torchsal.FA().attach(broken[:3])
    train(model, optimizer, 1)
    assert rule.phases == 2


def test_on_a_new_model_a_rule_starts_with_a_phase():
    rule, results = cheap("sal", every=50), []
    for model in small_model(), small_model():
        train(model, rule.attach(model, optimizer := sgd(model)) and optimizer, 3)
        results.append(feedbacks(model))
    assert (rule.optimizer_steps, rule.phases) == (3, 1)
    assert torch.equal(*results)


@pytest.mark.parametrize("name", sorted(set(RULES) - {"sal", "sal_paper"}))
def test_one_optimizer_for_each_layer_equals_one_for_all(name):
    results = []
    for split in False, True:
        model = small_model()
        optimizers = [sgd(layer) for layer in model[::2]] if split else [sgd(model)]
        rule = cheap(name, every=2, seed=0).attach(model, optimizers)
        for number in range(5):
            model.zero_grad()
            loss_of(model, number).backward()
            for optimizer in optimizers:
                optimizer.step()
        assert (rule.optimizer_steps, rule.phases) == (5, 3)
        results.append(model.state_dict())
    assert_close(*results, rtol=0, atol=0)


def test_optimizers_at_their_own_pace_resume_exactly():
    def run(model, rule, steps):
        fast, slow = sgd(model[:3]), sgd(model[3:])
        rule.attach(model, [fast, slow])
        for number in steps:
            train(model, slow if number % 4 == 0 else fast, [number])
        return [rule.steps_of(at) for at in range(3)], [rule.phases_of(at) for at in range(3)]

    model, rule = small_model(), cheap("sal", every=2, follow=True)
    assert run(model, rule, range(7)) == ([5, 5, 2], [3, 3, 1])
    twin, resumed = copy.deepcopy(model), cheap("sal", every=2, follow=True)
    resumed.load_state_dict(rule.state_dict())
    assert run(model, rule, range(7, 13)) == run(twin, resumed, range(7, 13))
    assert torch.equal(feedbacks(twin), feedbacks(model))


def mixed():
    torch.manual_seed(0)
    parts = {"fc": nn.Linear(6, 5), "rnn": nn.LSTM(5, 4), "words": nn.Embedding(3, 4)}
    return Calls(lambda m, x: m.rnn(m.fc(x))[0] @ m.words.weight.T, **parts).double()


def penalised(model):
    x = torch.ones(2, 6).double().requires_grad_()
    loss = F.mse_loss(model(x), x[:, :3])
    return loss + torch.autograd.grad(loss, x, create_graph=True)[0].square().sum()


def test_bp_is_the_stock_model_under_lbfgs_with_a_gradient_penalty():
    stock, model = mixed(), torchsal.convert(mixed())
    for each in stock, model:
        optimizer = optim.LBFGS(each.parameters(), max_iter=6)
        if each is model:
            torchsal.BP().attach(model, optimizer)

        def closure(each=each):
            each.zero_grad()
            (loss := penalised(each)).backward()
            return loss

        optimizer.step(closure)
    assert_close(list(model.parameters()), list(stock.parameters()))
    assert max(each.angle for each in torchsal.alignment(model).values()) == 0
    assert torchsal.audit(model, torch.ones(2, 6).double()).coverage == 1


def test_bp_with_a_longer_interval_is_a_stale_copy():
    model = small_model()
    torchsal.BP(every=5).attach(model, optimizer := sgd(model))
    train(model, optimizer, 3)
    x = torch.ones(7, requires_grad=True)
    assert not torch.equal(model[4].feedback, model[4].weight)
    assert_close(torch.autograd.grad(model[4](x).sum(), x)[0], model[4].feedback.sum(0))


def test_under_another_rule_a_penaltys_missing_gradient_is_said_once():
    for model in torchsal.convert(mixed()), small_model().double():
        torchsal.FA().attach(model)
        said = the_warning(lambda model=model: [penalised(model).backward() for _ in range(3)])
        assert "gradient penalty" in said


@pytest.mark.parametrize("load_first", [True, False])
@pytest.mark.parametrize("name", ["kp", "scfa", "sal", "rdd"])
def test_a_table_joins_the_rule_once_it_is_multiplied_by(name, load_first):
    def make():
        parts = {"words": nn.Embedding(6, 6), "unused": nn.Embedding(6, 6), "fc": nn.Linear(6, 6)}
        return torchsal.convert(Calls(lambda m, x: m.fc(x).tanh() @ m.words.weight, **parts))

    model = make()
    rule, unused = cheap(name).attach(model, optimizer := sgd(model)), copy.deepcopy(model.unused)
    assert list(rule.layers) == ["fc"]
    train(model, optimizer, 2)
    assert list(rule.layers) == ["fc", "words"]
    assert_close(model.unused.state_dict(), unused.state_dict(), rtol=0, atol=0)

    twin, resumed = nn.Sequential(make()), cheap(name)
    twin[0].load_state_dict(model.state_dict())
    if load_first:
        resumed.load_state_dict(rule.state_dict())
    resumed.attach(twin, other := sgd(twin))
    resumed.load_state_dict(rule.state_dict())
    train(model, optimizer, 2)
    train(twin, other, 2)
    assert_close(twin[0].state_dict(), model.state_dict(), rtol=0, atol=0)
