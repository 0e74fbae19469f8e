"""What the base class does for a rule that a user writes."""

import copy

import pytest
import torch
from nn.references import Calls
from rule_cases import feedbacks, sgd, small_model, train
from torch import nn
from torch.testing import assert_close

import torchsal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Returns(torchsal.Rule):
    """Copies every W, and lets a function make the result of that."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def feedback(self, layers):
        self.state["ran"] = self.records["0"].state["ran"] = True
        return self.change({name: layer.weight for name, layer in layers.items()})


MISTAKES = {
    "transposed": (lambda b: b | {"4": b["4"].T}, r"shape \(7, 3\) for layer '4'.*\(3, 7\)"),
    "one row": (lambda b: b | {"4": b["4"][:1]}, r"shape \(1, 7\) for layer '4'"),
    "nan": (lambda b: b | {"4": b["4"] * torch.nan}, "NaN or infinite values for layer '4'"),
    "too large for B": (lambda b: b | {"4": b["4"].double() * 1e300}, "NaN or infinite values"),
    "misnamed": (lambda b: b | {"4.weight": b["4"]}, "'4.weight', which is none of its layers"),
    "by position": (lambda b: dict(enumerate(b.values())), "name 0, which is none of its layers"),
    "an array": (lambda b: b | {"4": torch.ones(3, 7).numpy()}, "ndarray for layer '4'"),
    "a list": (lambda b: list(b.values()), "returned a list"),
    "nothing": (lambda b: None, "returned a NoneType"),
}


@pytest.mark.parametrize(("change", "message"), MISTAKES.values(), ids=MISTAKES)
def test_a_wrong_result_is_named_and_changes_nothing(change, message, device):
    model = small_model().to(device)
    rule, before = Returns(change).attach(model, optimizer := sgd(model)), feedbacks(model)
    state = rule.state_dict()
    for run in rule.step, lambda: train(model, optimizer, 1), lambda: rule.run_once(model):
        with pytest.raises(ValueError, match=f"Returns.feedback .*{message}"):
            run()
    assert torch.equal(feedbacks(model), before)
    assert rule.state_dict() == state


def test_a_wrong_first_b_fails_the_attach():
    class Starts(Returns):
        start = Returns.feedback

    model = small_model()
    rule = Starts(MISTAKES["transposed"][0])
    with pytest.raises(ValueError, match=r"Starts\.start returned the shape"):
        rule.attach(model)
    assert (rule.layers, rule.state) == ({}, {})
    torchsal.FA().attach(model)


@pytest.mark.parametrize("shape", [(4, 3, 2), (2, 2, 6), (4, 6), (24,)])
def test_a_kernel_may_be_returned_as_its_matrices(shape, device):
    model = torchsal.convert(nn.Sequential(nn.Conv1d(6, 4, 2, groups=2))).to(device)
    Returns(lambda b: {"0": b["0"].reshape(shape)}).run_once(model)
    assert torch.equal(model[0].feedback, model[0].weight)


class Planned(torchsal.Rule):
    """Layer n has a phase on every n-th step, which adds the number of that step to its B."""

    def scheduled(self, stepped):
        steps = {name: self.records[name].steps + 1 for name in stepped}
        return {name: step for name, step in steps.items() if step % (stepped[name] + 1) == 0}

    def feedback(self, layers):
        for name, step in self.due.items():
            self.records[name].state["steps"] = [*self.records[name].state.get("steps", []), step]
        return {name: layer.feedback + self.due.get(name, 100) for name, layer in layers.items()}


def test_a_rule_plans_its_own_phases_and_its_records_follow_their_layers(device):
    model = small_model().to(device)
    before = [layer.feedback.clone() for layer in model[::2]]
    rule = Planned().attach(model, optimizer := sgd(model))
    for _ in range(3):
        optimizer.step()
    wrapped, resumed = nn.ModuleDict({"module": copy.deepcopy(model)}).to(device), Planned()
    resumed.load_state_dict(rule.state_dict())
    resumed.attach(wrapped, optimizer := sgd(wrapped))
    for _ in range(3):
        optimizer.step()
    steps = {name: record.state["steps"] for name, record in resumed.records.items()}
    assert steps == {"module.0": [1, 2, 3, 4, 5, 6], "module.2": [2, 4, 6], "module.4": [3, 6]}
    assert [record.phases for record in resumed.records.values()] == [6, 3, 2]
    for layer, old, total in zip(wrapped.module[::2], before, (21, 12, 9), strict=True):
        assert_close(layer.feedback, old + total)


def test_a_schedule_that_returns_positions_is_refused():
    class Confused(Planned):
        def scheduled(self, stepped):
            return list(stepped.values())

    Confused().attach(model := small_model(), optimizer := sgd(model))
    with pytest.raises(ValueError, match=r"Confused\.scheduled returned the name 0"):
        optimizer.step()


class Copying(torchsal.Rule):
    def feedback(self, layers):
        return {name: layer.weight for name, layer in layers.items()}


def test_a_weight_that_is_first_used_later_has_a_phase_at_once_and_a_table_never():
    def forward(m, x):
        hidden = m.fc(x) + m.table.weight[0] + m.position
        return hidden @ m.words.weight.T if m.is_late else hidden

    parts = {"fc": nn.Linear(6, 6), "words": nn.Embedding(4, 6), "table": nn.Embedding(2, 6)}
    model = torchsal.convert(Calls(forward, position=(5, 6), **parts))
    tables = [model.table.feedback.clone(), model.position_feedback.clone()]
    Copying(every=100).attach(model, optimizer := sgd(model))
    for model.is_late in False, False, True:
        train(model, optimizer, 1)
    assert torch.equal(model.words.feedback, model.words.weight)
    assert_close([model.table.feedback, model.position_feedback], tables, rtol=0, atol=0)


def test_a_layer_that_is_untied_joins_the_rule():
    model = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6))
    model[1].weight = model[0].weight
    Copying().attach(torchsal.convert(model), sgd(model))
    model[1].weight = nn.Parameter(torch.eye(6))
    train(model, sgd(model), 1)
    assert_close([x.feedback for x in model], [x.weight for x in model], rtol=0, atol=0)


def test_a_layer_that_a_rebuilt_optimizer_leaves_out_keeps_pace():
    model = small_model()
    rule = Copying().attach(model, first := sgd(model))
    train(model, first, 2)
    nn.init.ones_(model[4].requires_grad_(False).weight)
    train(model, sgd(model[:4]), 2)
    assert [record.steps for record in rule.records.values()] == [4, 4, 4]
    assert model[4].feedback.eq(1).all()


def test_a_phase_on_another_model_leaves_an_attached_rule_as_it_was():
    model, other = small_model(), small_model(seed=1)
    rule = torchsal.SCFA().attach(model, optimizer := sgd(model))
    sizes, other_sizes = feedbacks(model).abs(), feedbacks(other).abs()
    rule.run_once(other)
    train(model, optimizer, 1)
    assert torch.equal(feedbacks(model).abs(), sizes)
    assert torch.equal(feedbacks(other).abs(), other_sizes)
    assert rule.phases == 1


@pytest.mark.parametrize("name", ["bp", "scfa", "usf", "brsf", "weight_mirror"])
@pytest.mark.stand_in("cuda")
def test_a_b_learns_under_gradual_unfreezing(name, device):
    model = small_model().to(device)
    model[:4].requires_grad_(False)
    torchsal.rules.create(name, every=1).attach(model, optimizer := sgd(model[4]))
    train(model, optimizer, 1)
    optimizer.add_param_group({"params": model[:4].requires_grad_().parameters()})
    train(model, optimizer, 15)
    assert min(each.sign_agreement for each in torchsal.alignment(model).values()) > 0.85
