import copy
import pickle
import warnings

import pytest
import torch
from nn.references import Calls, error_without_w, gradients
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from torchsal.metrics import alignment
from torchsal.nn import Reciprocal, audit, convert, revert
from torchsal.nn.layers.finding import named_layers

pytestmark = pytest.mark.filterwarnings("error:These modules stay", "error:The checkpoint has no")


def network():
    features = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Conv2d(2, 2, 3))
    attention = nn.MultiheadAttention(4, 2)
    return nn.ModuleDict({"features": features, "attention": attention, "head": nn.Linear(4, 2)})


def the_warning(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        convert(model, strict=False, **options)
    (warning,) = caught
    return str(warning.message)


def test_parameters_ties_flags_hooks_and_an_earlier_optimizer_survive(device):
    shared, tied = nn.Linear(3, 3).to(device), nn.Linear(3, 3).to(device)
    tied.weight = shared.weight
    tied.bias.requires_grad_(False)
    model = nn.Sequential(shared, tied, shared).to(device).double().eval()
    calls = []
    tied.register_forward_hook(lambda *_: calls.append("forward"))
    tied.register_full_backward_hook(lambda *_: calls.append("backward"))
    parameters, before = list(model.parameters()), shared.weight.clone()
    optimizer = torch.optim.SGD(parameters, lr=0.1)

    assert convert(model) is model
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    assert model[0].weight is model[1].weight
    assert model[0].feedback is model[2].feedback
    assert model[0].feedback.dtype == torch.float64
    assert not model[1].bias.requires_grad
    assert not any(module.training for module in model.modules())
    feedback = shared.feedback.clone()
    model(torch.ones(3, dtype=torch.float64, device=device)).sum().backward()
    optimizer.step()
    assert calls == ["forward", "backward"]
    assert not torch.equal(shared.weight, before)
    assert torch.equal(shared.feedback, feedback)


def test_converting_twice_changes_nothing():
    model = convert(network())
    state, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    assert_close(convert(model).state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)


def test_feedback_owes_nothing_to_w_even_under_the_same_seed(device):
    torch.manual_seed(3)
    layer = nn.Linear(100, 100, device=device)
    torch.manual_seed(3)
    assert alignment(convert(layer))["layer"].angle == pytest.approx(90, abs=3)
    other = nn.Linear(100, 100, device=device)
    nn.init.constant_(other.weight, 7)
    torch.manual_seed(3)
    assert torch.equal(convert(other).feedback, layer.feedback)


def test_revert_restores_the_stock_model(device):
    model = network().to(device)
    text, state = repr(model), copy.deepcopy(model.state_dict())
    assert revert(convert(model)) is model
    assert repr(model) == text
    assert_close(model.state_dict(), state)
    assert b"torchsal" not in pickle.dumps(model)
    assert type(revert(Reciprocal(2, 2).to(device))) is nn.Linear


@pytest.mark.parametrize("assign", [False, True])
def test_a_stock_checkpoint_loads_and_says_once_that_b_is_kept(assign, device):
    stock, model = network().to(device).state_dict(), convert(network()).to(device)
    feedbacks = {f"{name}.feedback": m.feedback.clone() for name, m in named_layers(model).items()}
    with pytest.warns(UserWarning, match="keep their present B") as caught:
        model.load_state_dict(stock, assign=assign)
    assert len(caught) == 1
    assert_close(dict(model.state_dict()), dict(stock) | feedbacks)
    assert not any(key.endswith("feedback") for key in stock)


def test_a_converted_checkpoint_brings_its_feedback(device):
    state, model = convert(network()).to(device).state_dict(), convert(network()).to(device)
    model.load_state_dict(state)
    assert_close(model.state_dict(), state)
    del state["head.weight"], state["head.feedback"]
    with pytest.raises(RuntimeError, match=r"head\.weight"):
        model.load_state_dict(state)


@pytest.mark.parametrize("assign", [False, True])
def test_a_stock_checkpoint_leaves_a_meta_model_with_a_drawn_b(assign):
    with torch.device("meta"):
        model = convert(network())
    if not assign:
        model.to_empty(device="cpu")
    with pytest.warns(UserWarning, match="no feedback weights"):
        model.load_state_dict(network().state_dict(), assign=assign)
    for layer in named_layers(model).values():
        assert 0.5 * layer.initial_bound < layer.feedback.abs().max() <= layer.initial_bound


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"include": "features"}, ["features.0", "features.1"]),
        ({"include": ["*.1", "head"]}, ["features.1", "head"]),
        ({"include": nn.Linear}, ["head"]),
        ({"include": "attention"}, ["attention.in_proj", "attention.out_proj"]),
        ({"exclude": (nn.Conv2d, "attention")}, ["head"]),
        ({"include": "features", "exclude": "features.0"}, ["features.1"]),
    ],
)
def test_include_and_exclude(options, expected):
    assert list(named_layers(convert(network(), **options))) == expected


def test_a_module_is_selected_by_itself_or_by_any_of_its_names():
    model = network()
    model["alias"] = model.head
    convert(model, exclude=[model.features, "attention", "features.0"], include="alias")
    assert list(named_layers(model)) == ["head"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"include": ["head", "haed"]}, ValueError, "include='haed' matches no module"),
        ({"exclude": nn.LSTM}, ValueError, "exclude=.*LSTM.* matches no module"),
        ({"exclude": "*.out_proj"}, ValueError, "converted as a whole"),
        ({"include": 3}, TypeError, "takes names"),
    ],
)
def test_a_bad_selection_changes_nothing(options, error, message):
    model = network()
    with pytest.raises(error, match=message):
        convert(model, **options)
    assert not named_layers(model)


def test_no_module_or_no_layer():
    with pytest.raises(TypeError, match="ModuleList"):
        convert([nn.Linear(2, 2)])
    assert "found no" in the_warning(nn.ReLU())


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class OwnAttention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)


class Zeroed(nn.Linear):
    def reset_parameters(self):
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)


class Scripted(torch.jit.ScriptModule):
    """A TorchScript layer, built without ``torch.jit.script``, which torch 2.16 lacks."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(2, 2))
        self.define("def forward(self, x):\n    return x @ self.weight.t()\n")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*(deprecated|quantiz)")
def test_one_warning_names_all_that_stays_on_backpropagation():
    patched = nn.Linear(2, 2)
    patched.forward = lambda x: x
    routed = {
        "recurrent": nn.RNN(2, 2),
        "transposed": nn.ConvTranspose2d(2, 2, 2),
        "bilinear": nn.Bilinear(2, 2, 2),
        "doubled": Doubled(2, 2),
        "patched": patched,
        "attention": OwnAttention(4, 2),
        "normed": parametrizations.weight_norm(nn.Linear(2, 2)),
        "spectral": nn.utils.spectral_norm(nn.Conv1d(2, 2, 2)),
        "pruned": prune.identity(nn.Linear(2, 2), "weight"),
    }
    left = {
        "lazy": nn.LazyLinear(2),
        "quantised": torch.ao.nn.quantized.dynamic.Linear(2, 2),
        "complex": nn.Linear(2, 2, dtype=torch.complex64),
        "scripted": Scripted(),
    }
    model = nn.ModuleDict(
        routed | left | {"words": nn.Embedding(3, 2), "norm": nn.LayerNorm((2, 2))}
    )
    before = repr(model), list(model.state_dict())
    with pytest.raises(ValueError, match=r"(?s)Nothing was converted.*lazy"):
        convert(model)
    assert (repr(model), list(model.state_dict())) == before

    lines = the_warning(model).splitlines()[1:-1]
    assert [name for line in lines for name in line.split(": ")[1].split(", ")] == list(left)
    assert list(dict.fromkeys(name.split(".")[0] for name in named_layers(model))) == list(routed)
    convert(model, exclude=list(left), strict=True)

    model["lazy"](torch.ones(3))
    assert "lazy" not in the_warning(model)
    assert "lazy" in named_layers(model)


def test_the_warning_stays_short_for_a_large_model():
    message = the_warning(nn.Sequential(*(nn.LazyLinear(2) for _ in range(500))))
    assert "0, 1, 2 and 497 more" in message
    assert len(message) < 400


def tied_pair():
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
    model[1].weight = model[0].weight
    return convert(model)


def test_layers_that_share_w_share_b(device):
    model = copy.deepcopy(tied_pair().to(device)).double()
    model.load_state_dict(tied_pair().to(device).state_dict())
    assert model[0].feedback is model[1].feedback
    assert list(alignment(model)) == ["0"]
    assert alignment(model)["1"] == alignment(model)["0"]
    model(torch.ones(3, device=device).double())
    assert model[0].sends_errors  # by its twin
    model[1].weight = nn.Parameter(model[1].weight.detach().clone())
    assert list(alignment(model)) == ["0", "1"]
    assert model[0].feedback is not model[1].feedback


def test_a_checkpoint_with_two_bs_for_one_w_keeps_both(device):
    model, state = (
        tied_pair().to(device),
        tied_pair().to(device).state_dict() | {"1.feedback": torch.ones(3, 3, device=device)},
    )
    model.load_state_dict(state)
    assert_close(model.state_dict(), state)
    assert list(alignment(model)) == ["0", "1"]


def test_an_excluded_head_stays_on_backpropagation_though_it_is_tied():
    parts = {"words": nn.Embedding(5, 3), "fc": nn.Linear(3, 3), "head": nn.Linear(3, 5)}
    model = Calls(lambda m, x: m.head(m.fc(m.words(x))), **parts)
    model.head.weight = model.words.weight
    report = audit(convert(model, exclude="head"), torch.arange(5))
    assert sorted(report.values()) == ["feedback", "stock"]
    assert report.coverage == 9 / (9 + 15)


def test_a_table_may_be_resized_after_conversion(device):
    model = convert(
        Calls(lambda m, x: m.fc(x + m.pos_embed), fc=nn.Linear(3, 3), pos_embed=(2, 3))
    ).to(device)
    model.pos_embed = nn.Parameter(torch.ones(4, 3, device=device))
    model.load_state_dict(model.state_dict())
    assert model(torch.ones(3, device=device)).shape == model.pos_embed_feedback.shape == (4, 3)


def test_converting_again_gives_a_resized_layer_a_new_b(device):
    layer = convert(nn.Linear(3, 2, bias=False)).to(device)
    layer.weight = nn.Parameter(torch.ones(5, 3, device=device))
    with pytest.raises(ValueError, match=r"convert\(model\) again"):
        layer(torch.ones(3, requires_grad=True, device=device))
    with pytest.raises(ValueError, match=r"resized.*convert\(model\) again"):
        alignment(layer)
    assert convert(layer).feedback.shape == (5, 3)


@pytest.mark.parametrize("fill", ["one by one", "assign", "to_empty"])
def test_no_b_is_left_on_the_meta_device(fill):
    def make():
        return Calls(
            lambda m, x: m.fc(m.rnn(x)[0] @ m.w), fc=nn.Linear(9, 9), rnn=nn.GRU(9, 9), w=(9, 9)
        )

    with torch.device("meta"):
        model = convert(make())
    stock = make()
    if fill == "one by one":
        for name, parameter in stock.named_parameters():
            path, _, own = name.rpartition(".")
            setattr(model.get_submodule(path), own, parameter)
    else:
        model = model if fill == "assign" else model.to_empty(device="cpu")
        with pytest.warns(UserWarning, match="no feedback weights"):
            model.load_state_dict(stock.state_dict(), assign=fill == "assign")
    assert error_without_w(model, torch.randn(3, 9)).isfinite().all()
    for layer in named_layers(model).values():
        assert 0.5 * layer.initial_bound < layer.feedback.abs().max() <= layer.initial_bound


def test_a_subclass_with_the_stock_forward_is_converted_and_keeps_its_methods():
    layer = pickle.loads(pickle.dumps(convert(Zeroed(3, 2))))
    assert isinstance(layer, Zeroed)
    layer.reset_parameters()
    assert not layer.weight.any()
    assert_close(gradients(layer, torch.ones(3))[1], layer.feedback.sum(0))
    assert type(revert(layer)) is Zeroed


def test_a_parametrisation_after_conversion_keeps_the_route():
    model = nn.Sequential(Reciprocal(3, 3), parametrizations.weight_norm(Reciprocal(3, 1)))
    x = torch.ones(3, requires_grad=True)
    model[1](x).backward()
    assert_close(x.grad, model[1].feedback[0])
    assert all(parameter.grad is not None for parameter in model[1].parameters())
    expected = model(x)
    assert not named_layers(revert(model))
    assert_close(model(x), expected)


def test_a_class_written_on_a_reciprocal_one_is_not_reverted():
    model = nn.Sequential(Reciprocal(3, 3), type("Own", (Reciprocal,), {})(3, 3))
    with pytest.raises(TypeError, match="nothing was reverted"):
        revert(model)
    assert len(named_layers(model)) == 2
