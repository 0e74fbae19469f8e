"""What cannot go through B is said, and fails the audit."""

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls
from torch import nn
from torch.func import vmap

from torchsal import audit, convert


@pytest.mark.filterwarnings("ignore:Errors pass through")
@pytest.mark.parametrize("case", ["vmap", "scripted", "vector", "sparse"])
def test_the_audit_finds_other_uses_that_are_not_routed(case):
    scripted = torch.jit.CompilationUnit("def product(x, w):\n    return x @ w\n")
    forward, shape = {
        "vmap": (lambda m, x: vmap(lambda w: x @ w)(m.w), (2, 6, 4)),
        "scripted": (lambda m, x: scripted.product(x, m.w), (6, 4)),
        "vector": (lambda m, x: x @ m.w.view(6, 4), (24,)),
        "sparse": (lambda m, x: torch.sparse.mm(m.w.to_sparse(), x.T), (4, 6)),
    }[case]
    model = convert(Calls(forward, w=shape, other=nn.Linear(1, 1)))
    assert audit(model, torch.randn(2, 6, requires_grad=True)).coverage == 0


class Handmade(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, w):
        ctx.save_for_backward(x, w)
        return x @ w

    @staticmethod
    def backward(ctx, error):
        x, w = ctx.saved_tensors
        return error @ w.T, x.T @ error


@pytest.mark.parametrize("product", [Handmade.apply, torch.cdist, torch.linalg.solve])
def test_what_cannot_be_routed_is_said_once_and_fails_the_audit(product):
    model = convert(Calls(lambda m, x: product(product(x, m.w), m.v), w=(6, 6), v=(6, 6)))
    x = torch.randn(6, 6, requires_grad=True)
    with pytest.warns(UserWarning, match=r"Errors pass through Calls\.[wv] in") as caught:
        (model(x) + model(x)).sum().backward()
    assert len(caught) == 1
    report = audit(model, x)
    assert (report, report.coverage) == ({"w": "bypassed", "v": "bypassed"}, 0)


@pytest.mark.parametrize("mixture", [lambda x: torch.ones(4, 4), lambda x: x[:, :4]])
def test_the_audit_finds_a_weight_that_another_product_has_made(mixture):
    model = convert(Calls(lambda m, x: F.linear(x, (mixture(x) @ m.w).view(-1, 6)), w=(4, 6)))
    assert audit(model, torch.randn(2, 6, requires_grad=True)) == {"w": "bypassed"}


def test_the_audit_hears_an_output_that_is_changed_in_place_and_takes_keys_for_signals():
    def attend(m, x):
        return (x @ m.w.T).mul_(2) @ (x @ m.v).mT

    model, x = Calls(attend, w=(6, 6), v=(6, 6)), torch.randn(2, 5, 6, requires_grad=True)
    assert audit(model, x).coverage == 0
    assert audit(convert(model), x) == {"w": "feedback", "v": "feedback"}
