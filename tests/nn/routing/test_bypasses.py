"""No layer falls back to backpropagation in silence: read weights, and the audit."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from nn.references import error_without_w, gradients
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torchvision import models

from torchsal.nn import Reciprocal, ReciprocalConv1d, audit, convert
from torchsal.nn.layers.finding import named_layers

pytestmark = pytest.mark.filterwarnings("error:These modules stay")


def parent(forward, make=nn.Linear):
    module = type("Parent", (nn.Module,), {"forward": forward, "helper": reads_child})()
    module.fc, module.stack = make(3, 3), nn.ModuleList([make(3, 3)])
    module.register_buffer("mask", torch.ones(3, 3))
    return module


def reads_child(self, x):
    return F.linear(x, self.fc.weight, self.fc.bias)


def project(layer, x):
    return x @ layer.weight.T


BYPASSES = {
    "functional": (reads_child, "fc"),
    "method": (lambda self, x: self.helper(x), "fc"),
    "function": (lambda self, x: project(self.fc, x), "fc"),
    "masked": (lambda self, x: x @ (self.fc.weight * self.mask), "fc"),
    "detached": (lambda self, x: x @ self.fc.weight.detach() + self.fc.bias, "fc"),
    "tied decoder": (lambda self, x: self.fc(x) @ self.fc.weight, "fc"),
    "getattr": (lambda self, x: x @ getattr(self.fc, "weight"), "fc"),  # noqa: B009
    "parameters": (lambda self, x: F.linear(x, *self.fc.parameters()), "fc"),
    "index": (lambda self, x: x @ self.stack[0].weight, "stack.0"),
    "last": (lambda self, x: x @ self.stack[-1].weight, "stack.0"),
    "loop": (lambda self, x: sum(x @ layer.weight for layer in self.stack), "stack.0"),
}


@pytest.mark.parametrize(("forward", "name"), BYPASSES.values(), ids=BYPASSES)
def test_a_read_weight_bypasses_b_until_the_reader_is_converted(forward, name):
    x = torch.ones(2, 3, requires_grad=True)
    report = audit(parent(forward, Reciprocal), x)
    assert report == {"fc": "unused", "stack.0": "unused", name: "bypassed"}
    assert report.coverage == 0
    for make in nn.Linear, Reciprocal:
        model = convert(parent(forward, make))
        assert audit(model, x) == {"fc": "unused", "stack.0": "unused", name: "feedback"}
        assert error_without_w(model, x).isfinite().all()


def test_a_layer_that_is_handed_to_a_reading_sibling_is_routed():
    class Head(nn.Module):
        def forward(self, x, layer):
            return x @ layer.weight

    model = parent(lambda self, x: self.head(x, self.fc))
    model.head = Head()
    assert_close(gradients(convert(model), torch.zeros(3))[1], model.fc.feedback.sum(1))


def test_an_aliased_weight_has_one_b():
    model = parent(lambda self, x: x @ self.w)
    model.w = model.fc.weight
    assert list(named_layers(convert(model))) == ["fc", "stack.0"]
    assert_close(gradients(model, torch.zeros(3))[1], model.fc.feedback.sum(1))


def test_asking_for_a_weights_dtype_or_shape_is_no_bypass():
    model = parent(lambda self, x: self.fc(x.to(self.fc.weight.dtype)) / self.fc.weight.shape[0])
    assert audit(convert(model), torch.ones(3, requires_grad=True))["fc"] == "feedback"


def test_a_penalty_or_a_tied_embedding_is_no_bypass():
    model = parent(lambda self, x: self.fc(self.words(x)) + self.fc.weight.norm(), Reciprocal)
    model.words = nn.Embedding(3, 3)
    model.words.weight = model.fc.weight
    assert audit(model, torch.tensor([0, 1, 2]))["fc"] == "feedback"


def small_mobilenet():
    return models.MobileNetV2(5, 0.25, [[1, 16, 1, 1], [6, 24, 2, 2]])


def small_resnet():
    return models.ResNet(models.resnet.BasicBlock, [1, 1, 1, 1], num_classes=5)


def small_vit():
    model = models.VisionTransformer(16, 8, 2, 2, 8, 16, num_classes=5)
    nn.init.normal_(model.heads.head.weight)
    return model


def check_every_feedback_matters(model, x):
    layers = named_layers(model)
    x = x.requires_grad_()
    loss = model(x).sin().sum()
    (expected,) = torch.autograd.grad(loss, x, retain_graph=True)
    for name, layer in layers.items():
        layer.feedback.neg_()
        assert not torch.equal(torch.autograd.grad(loss, x, retain_graph=True)[0], expected), name
        layer.feedback.neg_()
    assert torch.equal(torch.autograd.grad(loss, x)[0], expected)
    assert [name for name, status in audit(model, x).items() if status == "feedback"] == [*layers]


@pytest.mark.parametrize("make", [small_resnet, small_mobilenet, small_vit])
@pytest.mark.parametrize("training", [False, True])
def test_torchvision_models(make, training):
    model, x = make().train(training), torch.randn(2, 3, 16, 16)
    torch.manual_seed(1)
    expected = model(x)
    convert(model)
    torch.manual_seed(1)
    assert_close(model(x), expected, atol=1e-4, rtol=1e-4)
    check_every_feedback_matters(model, x)
    assert "stock" not in audit(model, x).values()


class Mixed(nn.Module):
    def __init__(self, wrap=lambda layer, x: layer(x)):
        super().__init__()
        self.first, self.conv = Reciprocal(3, 3), ReciprocalConv1d(1, 1, 1)
        self.norm, self.inner = nn.BatchNorm1d(3), Reciprocal(3, 3)
        self.spare, self.dropped, self.head = Reciprocal(3, 3), Reciprocal(3, 3), nn.Linear(3, 2)
        self.wrap = wrap

    def forward(self, x, *, scale):
        hidden = F.dropout(self.norm(self.conv(self.first(x)[:, None])[:, 0]))
        self.dropped(hidden)
        return {"scores": [scale * self.head(self.wrap(self.inner, hidden))]}


STATUSES = {
    "first": "idle",
    "conv": "feedback",
    "inner": "feedback",
    "spare": "unused",
    "dropped": "idle",
    "head": "stock",
}


def test_audit_reports_each_layer_and_leaves_no_trace():
    model, x = Mixed(), torch.randn(4, 3)
    model.head.weight.grad = torch.ones(2, 3)
    state, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    parameters = list(model.parameters())
    report = audit(model, x, scale=2)
    assert report == STATUSES
    assert [line.split()[:2] for line in str(report).splitlines()[1:-1]] == [
        list(item) for item in STATUSES.items()
    ]
    assert report.coverage == (1 + 9) / (1 + 9 + 6)
    assert str(report).endswith("\ncoverage: 62.5%")
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    assert [p.grad.sum() for p in parameters if p.grad is not None] == [6]
    assert {layer.sends_errors for layer in named_layers(model).values()} == {None}
    assert audit(model, x.requires_grad_(), scale=2)["first"] == "feedback"
    assert x.grad is None


@pytest.mark.parametrize("reentrant", [False, True])
def test_audit_sees_through_checkpoints(reentrant):
    model = Mixed(partial(checkpoint, use_reentrant=reentrant))
    assert audit(model, torch.randn(4, 3), scale=2) == STATUSES
    assert model.inner.weight.grad is None


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, partial(torch.autocast, "cpu")]
)
def test_audit_in_any_mode(context):
    model = Mixed()
    with context():
        assert audit(model, torch.randn(4, 3), scale=2) == STATUSES


def test_audit_of_a_compiled_model_a_shared_layer_and_a_bare_one():
    layer, x = Reciprocal(3, 3), torch.ones(3, requires_grad=True)
    weight, expected = layer.weight, gradients(layer, x)
    model = torch.compile(nn.Sequential(layer, layer), backend="aot_eager")
    assert list(audit(model, x).values()) == ["feedback"]
    assert audit(layer, x) == {"layer": "feedback"}
    assert layer.weight is weight
    assert_close(gradients(layer, x), expected)


def test_audit_refuses_what_it_cannot_follow():
    with pytest.raises(ValueError, match="Unfreeze"):
        audit(Reciprocal(3, 3).requires_grad_(False), torch.ones(3))
    with pytest.raises(ValueError, match="lazy"):
        audit(nn.LazyLinear(3), torch.ones(3))
