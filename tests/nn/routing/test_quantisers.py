"""Quantisation-aware layers of Brevitas and torchao, and weights that are really quantised."""

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls, input_gradient
from torch import nn
from torch.testing import assert_close

import torchsal
from torchsal.nn.layers.finding import named_layers

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "error:.*(stay on backprop|Errors pass through)"
)


def brevitas(kind="QuantLinear", sizes=(32, 4), quantiser=None, **options):
    layers, quantisers = (pytest.importorskip(f"brevitas.{name}") for name in ("nn", "quant"))
    if quantiser:
        options["weight_quant"] = getattr(quantisers, quantiser)
    return getattr(layers, kind)(*sizes, **options)


def torchao(**options):
    qat = pytest.importorskip("torchao.quantization.qat")
    config = qat.IntxFakeQuantizeConfig(torch.int4, group_size=16, **options)
    layer = qat.FakeQuantizedLinear(32, 4, weight_config=config)
    qat.initialize_fake_quantizers(layer, (torch.randn(2, 32),))
    return layer


LEARNED = {"weight_scaling_impl_type": "parameter_from_stats"}
LAYERS = {
    "brevitas": brevitas,
    "brevitas, by channel": lambda: brevitas(quantiser="ShiftedUint8WeightPerChannelFloat"),
    "brevitas, binary": lambda: brevitas(quantiser="SignedBinaryWeightPerTensorConst"),
    "brevitas, ternary": lambda: brevitas(quantiser="SignedTernaryWeightPerTensorConst"),
    "brevitas, learned step": lambda: brevitas(**LEARNED),
    "brevitas, learned steps": lambda: brevitas(**LEARNED, weight_scaling_per_output_channel=True),
    "brevitas, convolution": lambda: brevitas("QuantConv1d", (5, 4, 3)),
    "torchao": torchao,
    "torchao, asymmetric": lambda: torchao(is_symmetric=False),
    "torchao, learned steps": lambda: torchao(is_dynamic=False, range_learning=True),
}


@pytest.mark.slow  # The two packages take seconds to import.
@pytest.mark.parametrize("name", LAYERS)
def test_b_stands_for_the_quantised_weight(name):
    stock, layer = (torch.manual_seed(0) and LAYERS[name]() for _ in range(2))
    torchsal.convert(layer, strict=True)
    x, product = torch.randn(2, 5, 32), F.conv1d if "convolution" in name else F.linear
    assert_close(layer(x), stock(x))
    assert_close(input_gradient(layer, x), input_gradient(lambda x: product(x, layer.feedback), x))
    (holder,) = named_layers(layer).values()
    assert_close(product(x, holder.weight), product(x, quantised_weight(stock)))
    assert torchsal.audit(layer, x.requires_grad_()).coverage == 1


def quantised_weight(layer):
    if hasattr(layer, "quant_weight"):
        return layer.quant_weight().value
    return layer.weight_fake_quantizer(layer.weight)


@pytest.mark.slow
@pytest.mark.parametrize("make", [brevitas, torchao])
def test_sal_brings_a_quantised_networks_gradients_near_backpropagations(make):
    model = torchsal.convert(nn.Sequential(nn.Linear(6, 32), nn.Tanh(), make()), strict=True)
    optimizer, x = torch.optim.SGD(model.parameters(), 0.01), torch.randn(16, 6)

    def angle():
        return torchsal.gradient_alignment(model, lambda: model(x).square().mean())["0"].angle

    assert angle() > 60
    torchsal.SAL().attach(model, optimizer)
    model(x).square().mean().backward()
    optimizer.step()
    assert angle() < 20


def long_step(w):
    step = w[w.abs() > 0.1].abs().quantile(0.99)
    for _ in range(50):
        step = (step * step).sqrt()
    return step / 7


@pytest.mark.parametrize("frozen", [False, True])
def test_the_length_of_a_steps_formula_does_not_matter(frozen):
    def forward(m, x):
        levels = m.w / (step := long_step(m.w))
        return F.linear(x, (levels + (levels.round() - levels).detach()).clamp(-7, 7) * step)

    model = torchsal.convert(Calls(forward, w=(4, 6)).requires_grad_(not frozen))
    assert_close(input_gradient(model, torch.randn(6)), model.w_feedback.sum(0))


def test_a_formula_that_reuses_its_parts_is_followed_in_linear_time():
    def orthogonal(w):
        w = w / w.norm()
        for _ in range(16):  # Without sharing, these would be 4¹⁶ operations.
            w = 1.5 * w - 0.5 * w @ w.T @ w
        return w

    model = torchsal.convert(Calls(lambda m, x: F.linear(x, orthogonal(m.w)), w=(4, 6)))
    assert_close(input_gradient(model, torch.randn(6)), model.w_feedback.sum(0))
    assert_close(named_layers(model.double())["w"].weight, orthogonal(model.state_dict()["w"]))


def test_a_step_that_writes_to_out_is_part_of_the_formula():
    def forward(m, x):
        levels = (m.w.detach() * 4).round()
        torch.clamp(levels, -1, 1, out=levels)
        return F.linear(x, levels)

    model = torchsal.convert(Calls(forward, w=(4, 6)))
    assert_close(input_gradient(model, torch.randn(6)), model.w_feedback.sum(0))
    expected = (model.state_dict()["w"] * 4).round().clamp(-1, 1)
    assert_close(named_layers(model)["w"].weight, expected)


def with_torchao(model):
    ao = pytest.importorskip("torchao.quantization")
    ao.quantize_(model, ao.Int8WeightOnlyConfig(), lambda _, name: name == "head")


def by_hand(model):
    model.head.weight = nn.Parameter((model.head.weight * 100).to(torch.int8), requires_grad=False)


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * F.linear(x, self.weight.to(x.dtype))


@pytest.mark.parametrize(
    ("quantise", "kind"),
    [
        (by_hand, Doubled),
        *(pytest.param(with_torchao, x, marks=pytest.mark.slow) for x in (nn.Linear, Doubled)),
    ],
)
def test_a_weight_that_was_quantised_after_convert_is_refused_by_name(quantise, kind):
    model = Calls(lambda m, x: m.head(m.fc(x)), fc=nn.Linear(6, 32), head=kind(32, 4))
    x = torch.randn(2, 6)
    torchsal.convert(model)(x).sum().backward()
    quantise(model)
    runs = lambda model: model(x), lambda model: torchsal.audit(model, x)
    for use in *runs, torchsal.alignment, torchsal.align, torchsal.KP().attach:
        with pytest.raises(ValueError, match="'head' was quantised after convert"):
            use(model)
    with torch.no_grad():
        assert_close(model(x), torchsal.revert(model)(x))
