"""Weights that a forward pass computes from a parameter."""

import copy

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls, input_gradient, set_feedback_to_weight
from torch.testing import assert_close

from torchsal import audit, convert
from torchsal.nn.layers.finding import named_layers

pytestmark = pytest.mark.filterwarnings("error:.*(stay on backprop|Errors pass through)")


def test_a_weight_that_a_signal_modulates_is_routed(device):
    def modulated(m, x):
        return F.conv1d(x[:1], (m.w * x[1, :, :1]).view(3, 5, 2))

    model, x = convert(Calls(modulated, w=(3, 5, 2))).to(device), torch.randn(2, 5, 6).to(device)
    feedback = model.w_feedback * x[1, :, :1]
    assert_close(input_gradient(model, x)[0], input_gradient(lambda x: F.conv1d(x, feedback), x[0]))


def test_a_plastic_weight_is_routed(device):
    def plastic(m, x):
        return x[0] @ (m.w + m.rates * torch.outer(x[1], x[2]))

    model, x = (
        convert(Calls(plastic, w=(6, 6), rates=(6, 6))).to(device),
        torch.randn(3, 6).to(device),
    )
    feedback = model.w_feedback + model.rates_feedback * torch.outer(x[1], x[2])
    assert_close(input_gradient(model, x)[0], feedback.sum(1))


def test_a_checkpoint_needs_no_b_for_a_class_token(recwarn):
    stock = Calls(lambda m, x: x + m.token, token=(1, 1, 6))
    convert(copy.deepcopy(stock)).load_state_dict(stock.state_dict())
    assert not recwarn


def ternary(w):
    signs = torch.zeros_like(w)
    signs[w > 0.3], signs[w < -0.3] = 1, -1
    return signs


@pytest.mark.parametrize(
    "rounding",
    [
        torch.sign,
        lambda w: torch.where(w >= 0, 1.0, -1.0),
        lambda w: (w > 0).float() * 2 - 1,
        lambda w: (w * 20).to(torch.int8).float() / 20,
        ternary,
        lambda w: torch.linalg.qr(w).Q,
    ],
)
def test_b_stands_for_a_weight_that_a_function_of_the_users_rounds(rounding, device):
    class Rounded(torch.autograd.Function):
        forward = staticmethod(lambda ctx, w: rounding(w))
        backward = staticmethod(lambda ctx, error: error)

    model, x = (
        Calls(lambda m, x: x @ Rounded.apply(m.w), w=(6, 4)).to(device),
        torch.randn(2, 6).to(device),
    )
    assert audit(model, x.requires_grad_()).coverage == 0
    assert_close(input_gradient(convert(model), x)[0], model.w_feedback.sum(1))
    assert_close(
        named_layers(model.double())["w"].weight.float(), rounding(model.w.detach().float())
    )


@pytest.mark.parametrize("depth", [0, 3, 30])
def test_a_rounded_weight_is_routed_however_deep_the_calls_are(depth):
    """``Function.apply`` is a Python frame in torch 2.11, and none in 2.14."""

    def binary(w, depth):
        return binary(w, depth - 1) if depth else (w > 0).float() * 2 - 1

    class Rounded(torch.autograd.Function):
        forward = staticmethod(lambda ctx, w: binary(w, depth))
        backward = staticmethod(lambda ctx, error: error)

    model = convert(Calls(lambda m, x: x @ Rounded.apply(m.w), w=(6, 4)))
    assert_close(input_gradient(model, torch.randn(6)), model.w_feedback.sum(1))


def test_an_inner_step_keeps_the_route(device):
    def adapted(m, x):
        weight = m.w
        for _ in range(2):
            (slope,) = torch.autograd.grad(
                F.linear(x[0].detach(), weight).sin().sum(), weight, create_graph=True
            )
            weight = weight - 0.1 * slope
        return F.linear(x[1], weight / x[0].detach().abs().max())

    model, x = convert(Calls(adapted, w=(4, 6))).to(device), torch.randn(2, 5, 6).to(device)
    before = input_gradient(model, x)
    model.w_feedback += 1
    assert_close((input_gradient(model, x) - before)[1], (4 / x[0].abs().max()).expand(5, 6))


def test_two_functions_of_one_weight_share_the_b_of_the_weight_itself(device):
    stock = Calls(lambda m, x: x @ m.w.softmax(0) + x @ m.w.softmax(1), w=(6, 4)).to(device)
    model, x = convert(copy.deepcopy(stock)), torch.randn(2, 6).to(device)
    for _ in range(2):
        input_gradient(model, x)
    assert_close(input_gradient(set_feedback_to_weight(model), x), input_gradient(stock, x))


def test_a_running_average_of_a_weight_keeps_no_history():
    def averaging(m, x):
        with torch.no_grad():
            m.mean = 0.9 * m.mean + 0.1 * m.w
        return x @ m.w - x @ m.mean

    model = convert(Calls(averaging, w=(6, 4), mean=torch.zeros(6, 4)))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    for _ in range(30):
        model(torch.randn(6, requires_grad=True)).sum().backward()
        optimizer.step()
    assert model.mean.lineage.formula.depth < 4
