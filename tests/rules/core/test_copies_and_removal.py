"""A rule that is copied with its model goes on, and one that is removed leaves nothing behind."""

import copy
import pickle
import subprocess
import sys
import warnings

import pytest
import torch
from rule_cases import ByHand, cheap, feedbacks, loss_of, sgd, small_model, train
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal.rules import RULES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class TiedTable(nn.Module):
    """Its table joins the rule only with the first forward pass."""

    def __init__(self):
        super().__init__()
        self.fc, self.words = nn.Linear(6, 6), nn.Embedding(6, 6)

    def forward(self, x):
        return self.fc(x).tanh() @ self.words.weight


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def gradients(model):
    return torch.autograd.grad(loss_of(model), list(model.parameters()))


def hooks_of(model):
    tables = [table for each in model.modules() for table in vars(each).items()]
    tables += [("hooks", each._post_accumulate_grad_hooks) for each in model.parameters()]
    return [hook for name, table in tables if "hooks" in name and table for hook in table.values()]


@pytest.fixture(params=[copy.deepcopy, pickled])
def duplicate(request):
    return request.param


@pytest.mark.parametrize("name", [*RULES, "following"])
def test_a_rule_that_is_copied_with_its_model_and_optimizer_goes_on_alike(name, duplicate, device):
    model = small_model().to(device)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
    rule = cheap("sal", follow=True, every=2) if name == "following" else cheap(name, every=2)
    rule.attach(model, optimizer)
    train(model, optimizer, 1)
    twin, its_optimizer, its_rule = duplicate(duplicate((model, optimizer, rule)))
    train(twin, its_optimizer, range(1, 3))
    assert (rule.optimizer_steps, its_rule.optimizer_steps, its_rule.phases) == (1, 3, 2)
    train(model, optimizer, range(1, 3))
    assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)

    its_rule.attach(twin, its_optimizer)
    train(twin, its_optimizer, 1)
    its_rule.remove()
    train(twin, its_optimizer, 1)
    assert (rule.optimizer_steps, its_rule.optimizer_steps, hooks_of(twin)) == (3, 4, [])


@pytest.mark.parametrize("name", ["kp", "sal", "dfa"])
def test_a_copied_rule_goes_on_with_bare_weights_on_a_substrate(name, duplicate, device):
    model = torchsal.Substrate(gain=0.2).apply(torchsal.convert(TiedTable())).to(device)
    rule = cheap(name).attach(model, optimizer := sgd(model))
    twin, its_optimizer, its_rule = duplicate((model, optimizer, rule))
    with warnings.catch_warnings(action="ignore"):  # The phases are too short to learn much.
        train(model, optimizer, 2)
        train(twin, its_optimizer, 2)
    assert list(its_rule.layers) == list(rule.layers) == ["fc", "words"]
    assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_copied_rule_keeps_the_steps_of_two_optimizers_apart(duplicate):
    model = small_model()
    optimizers = [sgd(model[:3]), sgd(model[4])]
    rule = torchsal.KP().attach(model, optimizers)
    model, (first, _), rule = duplicate((model, optimizers, rule))
    train(model, first, 2)
    assert [rule.steps_of(at) for at in range(3)] == [2, 2, 0]


def test_a_model_that_holds_its_rule_is_copied_with_it(duplicate):
    model = torchsal.convert(nn.GRUCell(6, 3))
    model.rule = torchsal.KP().attach(model, sgd(model))
    twin = duplicate(model)
    train(twin, sgd(twin), 2)
    assert (twin.rule.phases, model.rule.phases) == (2, 0)


def test_a_copied_rule_without_an_optimizer_still_runs_by_hand_only(duplicate):
    model = small_model()
    model, rule = duplicate((model, torchsal.KP().attach(model)))
    with pytest.warns(UserWarning, match="attached without an optimizer"):
        train(model, sgd(model), 100)
    rule.step()
    assert rule.phases == 1


@pytest.mark.parametrize("name", sorted(set(RULES) - {"bp", "fa", "dfa"}))
def test_a_copy_without_its_rule_is_not_trained_until_the_user_decides(name, duplicate):
    model = small_model()
    cheap(name).attach(model, optimizer := sgd(model))
    fixed, ruled = duplicate(duplicate(model)), duplicate(model)
    train(model, optimizer, 1)  # Copies that are not trained are in nobody's way.
    before = copy.deepcopy(fixed.state_dict())
    with pytest.raises(ValueError, match=r"copied or loaded without its rule .*remove_rules"):
        train(fixed, sgd(fixed), 1)
    assert_close(fixed.state_dict(), before, rtol=0, atol=0)
    torchsal.remove_rules(fixed)
    train(fixed, sgd(fixed), 1)
    torchsal.USF().attach(ruled)
    train(ruled, sgd(ruled), 1)


@pytest.mark.parametrize("rule", [torchsal.BP(every=2), torchsal.KP()], ids=repr)
@pytest.mark.parametrize("make_optimizer", [sgd, ByHand])
def test_a_copied_part_is_refused_too_however_it_is_trained(rule, make_optimizer, duplicate):
    model = small_model()
    rule.attach(model, sgd(model))
    twin = nn.Sequential(nn.Linear(6, 7), duplicate(model[4]))
    with pytest.raises(ValueError, match="Layer '4' is being trained"):
        train(twin, make_optimizer(twin), 100)


def test_a_frozen_copy_may_be_part_of_another_training(duplicate):
    model = small_model()
    torchsal.KP().attach(model, sgd(model))
    student = nn.Sequential(nn.Linear(6, 6), duplicate(model).requires_grad_(False))
    train(student, sgd(student), 1)


@pytest.mark.parametrize("make_optimizer", [sgd, ByHand])
@pytest.mark.parametrize("build", [lambda: nn.Sequential(TiedTable(), nn.Linear(6, 2)), TiedTable])
def test_a_copy_of_a_bp_model_backpropagates(build, make_optimizer, duplicate, device):
    model = copy.deepcopy(stock := build().to(device))
    torchsal.BP().attach(torchsal.convert(model), sgd(model))
    twin = duplicate(model)
    for each in stock, twin:
        train(each, make_optimizer(each), 5)
    assert_close(list(twin.parameters()), list(stock.parameters()))
    if make_optimizer is sgd:
        assert max(each.angle for each in torchsal.alignment(twin).values()) == 0


def test_a_layer_that_holds_its_own_rule_is_copied_with_it(duplicate):
    layer = torchsal.Reciprocal(6, 3)
    layer.rule = torchsal.KP().attach(layer, sgd(layer))
    twin = duplicate(layer)
    train(twin, sgd(twin), 2)
    assert (twin.rule.phases, layer.rule.phases) == (2, 0)


def test_a_shallow_copy_of_a_rule_leaves_the_original_attached():
    model = small_model()
    rule = torchsal.KP().attach(model, optimizer := sgd(model))
    twin = copy.copy(rule).attach(small_model())
    train(model, optimizer, 1)
    assert (rule.phases, twin.phases) == (1, 0)


@pytest.mark.parametrize("undo", [torchsal.revert, torchsal.remove_rules])
@pytest.mark.parametrize("name", RULES)
def test_nothing_of_a_rule_is_left_on_a_model_or_its_copies(name, undo):
    model, plain = small_model(), small_model()
    rule = cheap(name).attach(model, optimizer := sgd(model))
    plain.load_state_dict(model.state_dict())
    undo(plain)
    with_rule = gradients(model)
    for twin in copy.deepcopy(model), pickled(model), pickled((model, rule))[0], model:
        assert_close(gradients(model), with_rule, rtol=0, atol=0)
        undo(twin)
        assert hooks_of(twin) == []
        assert not any(getattr(each, "watcher", None) for each in twin.modules())
        assert_close(gradients(twin), gradients(plain))
    train(model, optimizer, 1)
    assert (rule.layers, rule.phases) == ({}, 0)


def test_the_users_own_hooks_stay():
    model = small_model()
    torchsal.DFA().attach(model)
    model[2].register_forward_hook(print)
    assert hooks_of(torchsal.revert(copy.deepcopy(model))) == [print]


@pytest.mark.parametrize("name", ["bp", "dfa"])
def test_a_rule_on_a_copy_replaces_the_copied_hooks_of_dfa(name, duplicate):
    model, fresh = small_model(), small_model()
    torchsal.DFA(seed=1).attach(model)
    twin = duplicate(model)
    for each in twin, fresh:
        cheap(name, seed=2).attach(each)
    assert len(hooks_of(twin)) == len(hooks_of(fresh))
    assert_close(gradients(twin), gradients(fresh), rtol=0, atol=0)


def test_reverting_a_part_says_that_the_rest_has_lost_its_rule():
    model = small_model()
    rule = torchsal.KP().attach(model, optimizer := sgd(model))
    with pytest.warns(UserWarning, match="'2' removes KP .* Attach the rule again"):
        torchsal.revert(model[2])
    before = feedbacks(model)
    rule.attach(torchsal.convert(model, exclude="2"), optimizer)
    train(model, optimizer, 1)
    assert list(rule.layers) == ["0", "4"]
    assert not torch.equal(feedbacks(model), before)


def test_reverting_a_part_of_a_copy_leaves_dfa_on_the_rest():
    model = small_model()
    torchsal.DFA().attach(model)
    twin = copy.deepcopy(model)
    torchsal.revert(twin[2])
    assert hooks_of(twin[2]) == []
    assert_close(gradients(twin)[2:], gradients(model)[2:])


@pytest.mark.slow
def test_a_pickled_rule_goes_on_in_a_new_process(tmp_path):
    model = small_model()
    rule = torchsal.KP().attach(model, optimizer := sgd(model))
    torch.save((model, optimizer, rule), tmp_path / "training.pickle")
    program = (
        "import torch; model, optimizer, rule = torch.load('training.pickle', weights_only=False);"
        "model(torch.ones(1, 6)).sum().backward(); optimizer.step(); print(rule.phases)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).strip() == b"1"
