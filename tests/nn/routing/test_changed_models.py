"""Models that change after ``convert``: layers are added, tied, resized, excluded or reloaded."""

import copy
import pickle

import pytest
import torch
from nn.references import Calls, error_without_w
from torch import nn
from torch.nn.modules.lazy import LazyModuleMixin

import torchsal
from torchsal import alignment, audit, convert, revert

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = torch.linspace(-1, 1, 12).view(3, 4)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.rnn, self.head = nn.Linear(4, 4), nn.GRU(4, 4), nn.Linear(4, 2)
        self.block = nn.TransformerEncoderLayer(4, 2, 8)
        self.w, self.gain = nn.Parameter(torch.randn(4, 4)), nn.Parameter(torch.ones(4))

    def forward(self, x):
        return self.head(self.block(self.rnn(self.first(x) @ self.w * self.gain)[0]))


def perceptron():
    return nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4), nn.Linear(4, 2))


def train(model, optimizer=None):
    optimizer = optimizer or torch.optim.SGD(model.parameters(), 0.01)
    for _ in range(2):
        model(X).sum().backward()
        optimizer.step()
    return optimizer


def pickled(model):
    return pickle.loads(pickle.dumps(model))


ADDITIONS = {
    "swapped": lambda model: model.__setitem__(3, nn.Linear(4, 3)),
    "inserted": lambda model: model.insert(1, nn.Linear(4, 4)),
    "nested": lambda model: model.append(nn.Sequential(nn.Linear(2, 2))),
    "frozen": lambda model: model.append(nn.Linear(2, 2).requires_grad_(False)),
    "lazy": lambda model: model.append(nn.LazyLinear(2)),
    "parameter": lambda model: model.register_parameter("w", nn.Parameter(torch.ones(2, 2))),
}


@pytest.mark.parametrize("change", ADDITIONS)
@pytest.mark.parametrize("when", ["at once", "later", "in a copy", "under a rule"])
def test_a_weight_that_is_added_stops_training_until_it_is_converted(change, when):
    model = convert(perceptron())
    optimizer = train(model) if when in ("later", "under a rule") else None
    if when == "under a rule":
        torchsal.KP().attach(model, optimizer)
    model = pickled(copy.deepcopy(model)) if when == "in a copy" else model
    ADDITIONS[change](model)
    before = model[0].weight.detach().clone()
    for _ in range(2):
        with pytest.raises(ValueError, match=r"(?s)added after convert.*convert\(model\) again"):
            train(model, optimizer)
    assert torch.equal(model[0].weight, before)
    train(perceptron())  # Another model's optimizer is not stopped.
    torchsal.remove_rules(model)
    train(convert(model))
    assert error_without_w(model, X).isfinite().all()


def test_an_addition_can_be_excluded_or_warned_of_once():
    model = convert(perceptron()).append(nn.Linear(2, 2))
    train(convert(model, exclude="4"))
    model = convert(perceptron(), strict=False).append(nn.Linear(2, 2))
    with pytest.warns(UserWarning, match="added after convert") as caught:
        train(model)
    assert len(caught) == 1


def test_a_reverted_part_and_a_layer_without_weights_are_no_additions():
    model = convert(Net())
    revert(model.block), revert(model.head)
    model.head = nn.Sequential(nn.LayerNorm(4), model.head)
    train(model)


def test_a_table_goes_on_when_the_head_that_is_tied_to_it_is_reverted():
    words, head = nn.Embedding(5, 4), nn.Linear(4, 5)
    head.weight = words.weight
    model = Calls(lambda m, x: m.head(m.fc(x + m.words(torch.arange(3)))), fc=nn.Linear(4, 4))
    model.words, model.head = words, head
    revert(convert(model).head)
    train(model)
    assert sorted(audit(model, X).values()) == ["feedback", "stock"]


class OwnLazy(LazyModuleMixin, nn.Module):
    def __init__(self):
        super().__init__()
        self.w = nn.UninitializedParameter()

    def initialize_parameters(self, x):
        self.w.materialize((x.shape[-1], 2))
        nn.init.normal_(self.w)

    def forward(self, x):
        return x @ self.w


def test_a_lazy_layer_of_ones_own_is_refused_until_it_has_run():
    model = nn.Sequential(nn.Linear(4, 4), nn.LazyBatchNorm1d(), OwnLazy())
    with pytest.raises(ValueError, match=r"backpropagation:\n  OwnLazy \(lazy.*: 2\nPass"):
        convert(model)
    model(X)
    assert error_without_w(convert(model), X).isfinite().all()


@pytest.mark.parametrize("exclude", ["head", "b*", nn.GRU, nn.Linear, nn.MultiheadAttention, Net])
def test_exclude_means_the_same_in_a_second_call(exclude):
    model = convert(Net())
    feedbacks = model.state_dict()
    convert(model, exclude=exclude)
    expected = Net() if exclude is Net else convert(Net(), exclude=exclude)
    assert (repr(model), audit(model, X)) == (repr(expected), audit(expected, X))
    assert list(model.state_dict()) == list(expected.state_dict())
    assert all(torch.equal(x, feedbacks[key]) for key, x in model.state_dict().items())
    train(model)
    assert error_without_w(convert(model), X).isfinite().all()


def test_exclude_leaves_a_layer_that_was_built_with_a_b():
    model = nn.Sequential(nn.Linear(4, 4), torchsal.Reciprocal(4, 2))
    assert audit(convert(convert(model), exclude="1"), X)["1"] == "feedback"


def test_excluding_one_of_two_tied_layers_leaves_the_other_its_b():
    model = perceptron()
    model[2].weight = model[0].weight
    convert(convert(model), exclude="0").double().float()
    train(model)
    assert list(alignment(model)) == ["2", "3"]


@pytest.mark.parametrize("change", ["new", "tied", "resized"])
def test_converting_again_gives_a_shared_w_one_b(change):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    if change == "resized":
        model[1].weight = model[0].weight
    feedback = convert(model)[0].feedback
    if change == "new":
        model[1] = nn.Linear(4, 4)
    if change == "resized":
        model[0].weight.data = torch.ones(5, 5)
    model[1].weight = model[0].weight
    convert(model)
    assert model[1].feedback is model[0].feedback
    assert (model[0].feedback is feedback) == (change != "resized")
    assert list(alignment(model)) == ["0"]


@pytest.mark.parametrize("is_stock", [False, True])
def test_bare_weights_stay_routed_when_a_checkpoint_is_assigned(is_stock, recwarn):
    model, other = convert(Net()), Net() if is_stock else convert(Net())
    model.load_state_dict(other.double().state_dict(), assign=True)
    assert model.w_feedback.dtype == model.rnn.weight_hh_l0_feedback.dtype == torch.float64
    assert is_stock or torch.equal(model.w_feedback, other.w_feedback)
    for each in copy.deepcopy(model), pickled(model), model:
        assert error_without_w(each, X.double()).isfinite().all()
        assert b"torchsal" not in pickle.dumps(revert(each))
