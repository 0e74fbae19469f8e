"""The audit, and weights that a parent reads from its layers."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls, error_without_w, gradients
from rule_cases import rng_states
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torchvision import models

from torchsal import gradient_alignment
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
def test_a_weight_that_is_read_from_its_layer_is_routed(forward, name, device):
    x = torch.ones(2, 3, requires_grad=True, device=device)
    assert audit(parent(forward).to(device), x).coverage == 0
    for model in convert(parent(forward)).to(device), parent(forward, Reciprocal).to(device):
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
def test_torchvision_models(make, training, device):
    model, x = make().to(device).train(training), torch.randn(2, 3, 16, 16).to(device)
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


def test_audit_reports_each_layer_and_leaves_no_trace(device):
    model, x = Mixed().to(device), torch.randn(4, 3).to(device)
    model.head.weight.grad = torch.ones(2, 3, device=device)
    state, generator = copy.deepcopy(model.state_dict()), rng_states(device)
    parameters = list(model.parameters())
    report = audit(model, x, scale=2)
    assert report == STATUSES
    assert [line.split()[:2] for line in str(report).splitlines()[1:-1]] == [
        list(item) for item in STATUSES.items()
    ]
    assert report.coverage == (1 + 9) / (1 + 9 + 6)
    assert str(report).endswith("\ncoverage: 62.5%")
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert all(map(torch.equal, rng_states(device), generator))
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    assert [p.grad.sum() for p in parameters if p.grad is not None] == [6]
    assert {layer.sends_errors for layer in named_layers(model).values()} == {None}
    assert audit(model, x.requires_grad_(), scale=2)["first"] == "feedback"
    assert x.grad is None


@pytest.mark.parametrize("reentrant", [False, True])
def test_audit_sees_through_checkpoints(reentrant, device):
    model = Mixed(partial(checkpoint, use_reentrant=reentrant)).to(device)
    assert audit(model, torch.randn(4, 3).to(device), scale=2) == STATUSES
    assert model.inner.weight.grad is None


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, torch.autocast])
def test_audit_in_any_mode(context, device):
    model = Mixed().to(device)
    with context(device.type) if context is torch.autocast else context():
        assert audit(model, torch.randn(4, 3).to(device), scale=2) == STATUSES


def test_audit_of_a_compiled_model_a_shared_layer_and_a_bare_one(device):
    layer, x = Reciprocal(3, 3).to(device), torch.ones(3, requires_grad=True, device=device)
    weight, expected = layer.weight, gradients(layer, x)
    model = torch.compile(nn.Sequential(layer, layer).to(device), backend="aot_eager")
    assert list(audit(model, x).values()) == ["feedback"]
    assert audit(layer, x) == {"layer": "feedback"}
    assert layer.weight is weight
    assert_close(gradients(layer, x), expected)


def test_audit_refuses_what_it_cannot_follow():
    with pytest.raises(ValueError, match="Unfreeze"):
        audit(Reciprocal(3, 3).requires_grad_(False), torch.ones(3))
    with pytest.raises(ValueError, match="lazy"):
        audit(nn.LazyLinear(3), torch.ones(3))


class Coder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(6, 6), nn.Linear(6, 6)

    def forward(self, x):
        return self.encoder(x)

    def decode(self, z):
        return self.decoder(z)


class Slotted:
    __slots__ = ("itself", "value")

    def __init__(self, value):
        self.value, self.itself = value, self


def test_an_audit_takes_a_method_or_a_function_and_outputs_of_any_type():
    model, z = convert(Coder()), torch.ones(2, 6, requires_grad=True)
    for arguments in [
        (model.decode, z),
        (model, model.decode, z),
        (model, lambda z: Slotted(model.decode(z)), z),
        (model, lambda: {model.decode(z).sum()}),
        (model, lambda: (model.decode(row) for row in z)),
    ]:
        assert audit(*arguments) == {"encoder": "unused", "decoder": "feedback"}
    assert z.grad is None
    with pytest.raises(TypeError, match="Pass both"):
        audit(lambda z: model.decode(z), z)


def test_a_model_that_takes_a_function_is_still_called_with_it():
    class Solver(Coder):
        def forward(self, f, x):
            return self.decoder(f(x))

    assert (
        audit(convert(Solver()), torch.sin, torch.ones(6, requires_grad=True))["decoder"]
        == "feedback"
    )


@pytest.mark.parametrize(
    ("forward", "shape"),
    [
        (lambda m, x: torch.func.vmap(lambda w: x @ w)(m.w), (2, 6, 4)),
        (lambda m, x: x @ m.w.view(6, 4), (24,)),
        (lambda m, x: (x * m.w).sum(-1), (1, 6)),
        (lambda m, x: F.linear(x, (x[:, :4] @ m.w).view(-1, 6)), (4, 6)),
    ],
)
def test_the_audit_finds_a_crossing_that_no_tracer_has_seen(forward, shape, device):
    inner = Calls(lambda m, x: m.fc(x).sum() + forward(m, x), w=shape, fc=nn.Linear(6, 6)).to(
        device
    )
    report = audit(convert(inner, include="fc"), torch.randn(2, 6).to(device).requires_grad_())
    assert report == {"w": "stock", "fc": "feedback"}
    assert 0 < report.coverage < 1


@pytest.mark.parametrize(
    "forward",
    [
        lambda m, x: F.linear(x, m.fc(torch.ones(4, 6))),
        lambda m, x: x @ (torch.ones(4, 6) @ m.fc.weight).T,
    ],
)
def test_the_audit_tells_a_constant_from_an_input(forward):
    model = convert(Calls(forward, fc=nn.Linear(6, 6)))
    assert audit(model, torch.randn(2, 6, requires_grad=True)) == {"fc": "bypassed"}


def test_the_audit_hears_an_output_that_is_changed_in_place_and_takes_keys_for_signals():
    def attend(m, x):
        return (x @ m.w.T).mul_(2) @ (x @ m.v).mT

    model, x = Calls(attend, w=(6, 6), v=(6, 6)), torch.randn(2, 5, 6, requires_grad=True)
    assert audit(model, x).coverage == 0
    assert audit(convert(model), x) == {"w": "feedback", "v": "feedback"}


class OwnBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight, send_back):
        ctx.send_back = send_back
        return torch.from_numpy(x.detach().numpy() @ weight.detach().numpy().T)

    @staticmethod
    def backward(ctx, error):
        return ctx.send_back(error), None, None


@pytest.mark.parametrize(
    ("send_back", "status"),
    [
        (lambda fc, error: error @ fc.feedback, "feedback"),
        (lambda fc, error: error @ fc.weight, "bypassed"),
        (lambda fc, error: error @ torch.from_numpy(fc.weight.clone().numpy()), "bypassed"),
    ],
)
def test_a_layer_with_a_backward_pass_of_its_own_is_not_idle(send_back, status):
    def forward(m, x):
        return OwnBackward.apply(x, m.fc.weight, partial(send_back, m.fc))

    model = convert(Calls(forward, fc=nn.Linear(3, 3))).requires_grad_(False)
    assert audit(model, torch.ones(2, 3, requires_grad=True)) == {"fc": status}


class InNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.weight = weight.detach().numpy()
        return torch.from_numpy(x.detach().numpy() @ ctx.weight.T)

    @staticmethod
    def backward(ctx, error):
        return torch.from_numpy(error.numpy() @ ctx.weight), None


def test_a_backward_pass_outside_torch_is_not_called_clean():
    layers = {"fc": nn.Linear(3, 3), "head": nn.Linear(3, 3)}
    model = Calls(lambda m, x: m.head(InNumPy.apply(x, m.fc.weight)), **layers)
    x = torch.ones(2, 3, requires_grad=True)
    convert(model, exclude="fc")  # so that the tracer gives no hint
    assert (audit(model, x).coverage, audit(model, x.detach()).coverage) == (0.5, 1)
    assert audit(convert(model), x)["fc"] == "bypassed"


class ThroughFeedback(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight, feedback):
        ctx.save_for_backward(x, feedback)
        return x @ weight.T

    @staticmethod
    def backward(ctx, error):
        x, feedback = ctx.saved_tensors
        return error @ feedback, error.T @ x, None


def test_gradients_are_compared_across_a_backward_pass_of_ones_own(device):
    def forward(m, x):
        return ThroughFeedback.apply(m.fc(x), m.head.weight, m.head.feedback).to(device)

    model = convert(Calls(forward, fc=nn.Linear(3, 3), head=nn.Linear(3, 3))).to(device)
    feedback = model.head.feedback.copy_(-2 * model.head.weight.detach()).clone()
    report = gradient_alignment(model, lambda: model(torch.eye(3, device=device)).square().sum())
    measured = {name: (each.angle, each.norm_ratio) for name, each in report.items()}
    assert_close(measured, {"fc": (180.0, 2.0), "head": (0.0, 1.0)}, atol=1e-3, rtol=0)
    assert torch.equal(model.head.feedback, feedback)


def test_an_audit_undoes_what_the_model_writes_to_its_weights_and_inputs(device):
    def forward(m, x):
        m.w.data.mul_(2)
        return x.relu_() @ m.w

    model, x = convert(Calls(forward, w=(3, 3))).to(device), -torch.ones(3, device=device)
    before = model.w.detach().clone()
    audit(model, x)
    assert_close((model.w, x), (before, -torch.ones(3, device=device)), rtol=0, atol=0)


@pytest.mark.parametrize("predicts", [False, True])
def test_there_is_no_score_if_no_error_crosses_a_weight(predicts):
    model, x = convert(nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))), torch.ones(3)

    def local_losses():
        if predicts:  # An error is due there, but none comes.
            model[1](model[0](x))
        return model[0](x).sum() + model[1](model[0](x).detach()).sum()

    report, angles = audit(model, local_losses), gradient_alignment(model, local_losses)
    assert report.coverage == 0
    assert all(math.isnan(each.angle) for each in angles.values())
    assert all("autograd sent no error" in str(each) for each in (report, angles))
