"""The layers under the tools that people train with. B ≠ W throughout."""

import copy
import io
import pickle
import re
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from nn.references import KINDS, gradients, pair
from torch import nn
from torch.func import functional_call, grad, jacfwd, jacrev, stack_module_state, vmap
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsal
from torchsal.metrics import alignment
from torchsal.nn import Reciprocal, ReciprocalConv1d, ReciprocalConv2d, ReciprocalConv3d, convert

every_kind = pytest.mark.parametrize("kind", KINDS)
main_kinds = pytest.mark.parametrize("kind", ["linear", "conv2d"])


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


@pytest.mark.parametrize(
    ("cls", "stock", "args"),
    [
        (Reciprocal, nn.Linear, (100, 80)),
        (ReciprocalConv1d, nn.Conv1d, (20, 80, 5)),
        (ReciprocalConv2d, nn.Conv2d, (4, 80, 5)),
        (ReciprocalConv3d, nn.Conv3d, (4, 80, (1, 5, 5))),
    ],
)
def test_feedback_is_an_independent_buffer_with_the_stock_law(cls, stock, args, device):
    layer = cls(*args).to(device)
    assert isinstance(layer, stock)
    assert list(layer.state_dict()) == ["weight", "bias", "feedback"]
    assert [name for name, _ in layer.named_parameters()] == ["weight", "bias"]
    assert 0.099 < layer.feedback.abs().max() <= 0.1
    assert layer.feedback.std().item() == pytest.approx(0.1 / 3**0.5, rel=0.03)
    assert alignment(layer)["layer"].angle == pytest.approx(90, abs=3)


@every_kind
@pytest.mark.parametrize("unbatched", [False, True])
def test_in_place_operations_on_the_output(kind, unbatched, device):
    layer, reference, x = pair(kind, device)
    x = x[0] if unbatched else x
    actual = gradients(layer, x, lambda x: layer(x).add_(0.1).relu_())
    assert_close(actual, gradients(reference, x, lambda x: (reference(x) + 0.1).relu()))


@every_kind
@pytest.mark.stand_in("cuda")
def test_autocast(kind, device):
    layer, reference, x = pair(kind, device)
    lowered = torch.autocast(device.type, torch.bfloat16)
    actual = gradients(layer, x, lowered(layer))
    assert [each.dtype for each in actual] == [torch.bfloat16] + [torch.float32] * 3
    assert_close(actual, gradients(reference, x, lowered(reference)), atol=0.02, rtol=0.02)


@every_kind
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.bfloat16, 0.02)])
def test_other_dtypes(kind, dtype, tolerance, device):
    layer, reference, x = (each.to(dtype) for each in pair(kind, device))
    assert_close(gradients(layer, x), gradients(reference, x), atol=tolerance, rtol=tolerance)


@every_kind
def test_compile(kind, device):
    layer, reference, x = pair(kind, device)
    run = compiled(lambda x: layer(x).relu_())
    expected = gradients(reference, x, lambda x: reference(x).relu())
    assert_close(gradients(layer, x, run), expected)
    layer.feedback.zero_()
    assert not gradients(layer, x, run)[1].any()


@main_kinds
def test_compile_with_autocast_and_checkpointing(kind, device):
    layer, reference, x = pair(kind, device)
    lowered = torch.autocast(device.type, torch.bfloat16)
    run = lowered(compiled(lambda x: checkpoint(layer, x, use_reentrant=False)))
    expected = gradients(reference, x, lowered(reference))
    assert_close(gradients(layer, x, run), expected, atol=0.02, rtol=0.02)


@main_kinds
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(kind, reentrant, device):
    layer, reference, x = pair(kind, device)
    actual = gradients(layer, x, lambda x: checkpoint(layer, x, use_reentrant=reentrant))
    assert_close(actual, gradients(reference, x))
    assert layer.sends_errors is True


def loss_of(layer):
    return lambda parameters, x: functional_call(layer, parameters, x).relu_().sin().sum()


@every_kind
def test_grad_and_per_sample_gradients(kind, device):
    layer, reference, x = pair(kind, device)
    parameters = dict(layer.named_parameters())
    differentiate = grad(loss_of(layer), argnums=(0, 1))
    _, *expected = gradients(reference, x, lambda x: reference(x).relu())
    to_parameters, to_input = differentiate(parameters, x)
    assert_close([to_input, *to_parameters.values()], expected)
    to_parameters, to_input = vmap(differentiate, in_dims=(None, 0))(parameters, x)
    assert_close([to_input, *(each.sum(0) for each in to_parameters.values())], expected)


@main_kinds
def test_grad_under_compile(kind, device):
    layer, reference, x = pair(kind, device)
    differentiate = grad(lambda x: layer(x).sin().sum())
    expected = gradients(reference, x)[1]
    assert_close(compiled(differentiate)(x), expected)
    assert_close(compiled(vmap(differentiate))(x), expected)


@main_kinds
@pytest.mark.parametrize("wrap", [lambda run: run, compiled], ids=["eager", "compiled"])
@pytest.mark.parametrize("frozen", [False, True])
def test_backward_through_vmap_which_hides_requires_grad(kind, wrap, frozen, device):
    layer, reference, x = pair(kind, device)
    layer.requires_grad_(not frozen)
    reference.ahead.requires_grad_(not frozen)
    assert_close(gradients(layer, x, wrap(vmap(lambda x: layer(x)))), gradients(reference, x))
    assert layer.sends_errors is not False


def test_an_ensemble_uses_each_members_feedback(device):
    members = [Reciprocal(4, 1).to(device) for _ in range(3)]
    differentiate = grad(lambda x, state: functional_call(members[0], state, x).sum())
    actual = vmap(differentiate)(torch.ones(3, 4, device=device), stack_module_state(members))
    assert_close(actual, torch.cat([member.feedback for member in members]))


@main_kinds
def test_forward_mode_follows_w_and_reverse_mode_b(kind, device):
    layer, reference, x = pair(kind, device)
    assert_close(jacfwd(layer)(x), jacfwd(reference.ahead)(x))
    assert_close(jacrev(layer)(x), jacrev(reference.back)(x))


@every_kind
def test_double_backward(kind, device):
    layer, reference, x = pair(kind, device)
    results = []
    for module in (layer, reference):
        leaf = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(module(leaf).sin().sum(), leaf, create_graph=True)
        layer.feedback.copy_(layer.feedback.clone())
        results.append(torch.autograd.grad(slope.square().sum(), [leaf, next(module.parameters())]))
    assert_close(*results)


@main_kinds
def test_second_derivatives_are_exact_when_b_equals_w(kind, device):
    layer, _, x = (each.double() for each in pair(kind, device))
    layer.feedback.copy_(layer.weight.detach())
    assert torch.autograd.gradgradcheck(
        lambda x: layer(x).sin(), x.requires_grad_(), fast_mode=True
    )


@main_kinds
@pytest.mark.parametrize("wrap", [lambda run: run, compiled], ids=["eager", "compiled"])
def test_feedback_may_be_rebroadcast_between_two_forward_passes(kind, wrap, device):
    layer, reference, x = pair(kind, device)
    run = wrap(layer)

    def twice(x):
        first = run(x)
        layer.feedback.copy_(layer.feedback.clone())
        return first + run(2 * x)

    expected = gradients(reference, x, lambda x: reference(x) + reference(2 * x))
    assert_close(gradients(layer, x, twice), expected)


@main_kinds
@pytest.mark.parametrize("strict", [False, True])
def test_export(kind, strict, device):
    layer, reference, x = pair(kind, device)
    layer(x)
    program = torch.export.export(layer.eval(), (x,), strict=strict)
    assert_close(program.module()(x), reference(x))
    assert "torchsal" not in str(program.graph)


@main_kinds
def test_fx_tracing_keeps_the_route(kind, device):
    layer, reference, x = pair(kind, device)
    traced = torch.fx.symbolic_trace(nn.Sequential(layer))
    assert_close(gradients(layer, x, traced), gradients(reference, x))


@pytest.mark.parametrize("layout", [torch.jagged, torch.strided])
@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.no_stand_in("A jagged tensor has no storage to tag.")
def test_nested_input(layout, device):
    layer = Reciprocal(4, 3).to(device)
    parts = [torch.randn(length, 4).to(device).requires_grad_() for length in (2, 5)]
    outputs = layer(torch.nested.as_nested_tensor(parts, layout=layout)).unbind()
    assert_close(outputs[1], F.linear(parts[1], layer.weight, layer.bias))
    sum(output.sum() for output in outputs).backward()
    assert_close(parts[0].grad, torch.ones(2, 3, device=device) @ layer.feedback)


@main_kinds
def test_meta_device_then_materialised(kind):
    make, shape = KINDS[kind]
    with torch.device("meta"):
        layer = convert(make())
        assert gradients(layer, torch.empty(shape))[1].shape == shape
    first = layer.to_empty(device="cpu").feedback.clone()
    layer.reset_parameters()
    for feedback in (first, layer.feedback):
        assert 0.5 * layer.initial_bound < feedback.abs().max() <= layer.initial_bound
    assert not torch.equal(first, layer.feedback)


def saved_and_loaded(module):
    file = io.BytesIO()
    torch.save(module, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@main_kinds
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer)), saved_and_loaded]
)
def test_copies_after_a_backward_pass(kind, duplicate, device):
    layer, _, x = pair(kind, device)
    expected = gradients(layer, x)
    twin = duplicate(layer)
    layer.feedback.zero_()
    assert_close(gradients(twin, x), expected)


def test_wrong_input_gets_the_stock_error():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        Reciprocal(4, 3)(torch.ones(2, 5, requires_grad=True))
    with pytest.raises(RuntimeError, match="to have 2 channels"):
        ReciprocalConv2d(2, 3, 1)(torch.ones(1, 5, 2, 2, requires_grad=True))


def test_complex_layers_are_refused():
    with pytest.raises(TypeError, match="real"):
        Reciprocal(2, 2, dtype=torch.complex64)
    with pytest.raises(TypeError, match="real"), pytest.warns(UserWarning, match="Complex"):
        Reciprocal(2, 2).to(torch.complex64)


def test_sends_errors_follows_the_passes(device):
    model = nn.Sequential(ReciprocalConv1d(1, 1, 1), Reciprocal(4, 3)).to(device)
    x = torch.ones(2, 1, 4, device=device)
    with torch.no_grad():
        model(x)
    assert [layer.sends_errors for layer in model] == [None, None]
    model(x)
    assert [layer.sends_errors for layer in model] == [False, True]
    assert [layer.sends_errors for layer in copy.deepcopy(model)] == [None, None]
    model(x.clone().requires_grad_())
    model(x)
    assert [layer.sends_errors for layer in model] == [True, True]


@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_compiled_pass_leaves_no_wrong_false(checkpointed, device):
    run = compiled(
        lambda layer, x: checkpoint(layer, x, use_reentrant=False) if checkpointed else layer(x)
    )
    for layer, reference, x in (pair("linear", device), pair("linear", device)):
        layer(x)
        assert layer.sends_errors is False
        for _ in range(2):
            actual = gradients(layer, x, lambda x, layer=layer: run(layer, x))
            assert_close(actual, gradients(reference, x))
            assert layer.sends_errors is True


def test_no_private_torch_names_outside_the_compatibility_file():
    private = re.compile(r"(?<!\")\btorch(\.\w+)*\._[a-zA-Z]|from torch\S* import _")
    sources = list(Path(torchsal.__file__).parent.rglob("*.py"))
    assert sources
    assert [path.name for path in sources if private.search(path.read_text("utf-8"))] == [
        "compat.py"
    ]
