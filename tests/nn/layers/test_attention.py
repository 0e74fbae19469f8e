"""Attention as rules and transformers meet it. Its arguments are in the property tests."""

import copy
import pickle

import pytest
import torch
from nn.references import gradients, set_feedback_to_weight
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close

from torchsal.nn import ReciprocalMultiheadAttention, convert, revert
from torchsal.nn.layers.finding import named_layers

both_forms = pytest.mark.parametrize("sizes", [{}, {"kdim": 3, "vdim": 5}])


def encoder():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    return nn.TransformerEncoder(layer, 2)


@both_forms
def test_projections_are_live_layers_and_add_only_feedback_keys(sizes):
    attention = nn.MultiheadAttention(8, 2, **sizes)
    keys, parameters = set(attention.state_dict()), list(attention.parameters())
    layers = named_layers(convert(attention))
    names = ["q_proj", "k_proj", "v_proj"] if sizes else ["in_proj"]
    assert list(layers) == [*names, "out_proj"]
    assert set(attention.state_dict()) == keys | {f"{name}.feedback" for name in layers}
    assert list(map(id, attention.parameters())) == list(map(id, parameters))
    for module in (attention, copy.deepcopy(attention), pickle.loads(pickle.dumps(attention))):
        state = {key: torch.randn_like(value) for key, value in module.state_dict().items()}
        module.load_state_dict(state, assign=True)
        projections = [module.get_submodule(name) for name in names]
        for name, layer in zip(names, projections, strict=True):
            assert layer.weight is module.get_parameter(f"{name}_weight")
            assert layer.feedback.shape == layer.weight.shape
        assert_close(torch.cat([layer.bias for layer in projections]), state["in_proj_bias"])
    assert set(revert(attention).state_dict()) == keys
    assert repr(attention) == repr(nn.MultiheadAttention(8, 2, **sizes))


@both_forms
def test_each_input_returns_through_its_own_feedback(sizes, device):
    attention = ReciprocalMultiheadAttention(8, 2, **sizes).to(device)
    inputs = [
        torch.randn(4, n).to(device).requires_grad_() for n in (8, attention.kdim, attention.vdim)
    ]
    if sizes:
        feedbacks = [attention.get_buffer(f"{part}_proj.feedback") for part in "qkv"]
    else:
        feedbacks = attention.in_proj.feedback.chunk(3)
    for silenced, feedback in enumerate(feedbacks):
        feedback.zero_()
        errors = torch.autograd.grad(attention(*inputs)[0].sin().sum(), inputs)
        assert [bool(error.any()) for error in errors] == [at > silenced for at in range(3)]


def test_feedback_has_the_law_of_the_stock_weights():
    attention = convert(nn.MultiheadAttention(64, 2))
    for layer in (attention.in_proj, attention.out_proj):
        assert_close(layer.feedback.std(), layer.weight.std(), rtol=0.04, atol=0)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("frozen", [False, True])
def test_the_encoders_fast_paths_never_skip_feedback(training, frozen, device):
    stock = encoder().to(device).train(training).requires_grad_(not frozen)
    model = set_feedback_to_weight(convert(copy.deepcopy(stock)))
    x, padding = (
        torch.randn(2, 4, 8).to(device),
        torch.arange(4, device=device) >= torch.tensor([[4], [2]], device=device),
    )

    def run(module):
        return gradients(module, x, lambda x: module(x, src_key_padding_mask=padding))

    expected = run(stock)
    assert_close(run(model), expected, atol=1e-4, rtol=1e-4)
    for layer in named_layers(model).values():
        layer.feedback.neg_()
        assert not torch.allclose(run(model)[1], expected[1], atol=1e-3)
        layer.feedback.neg_()


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("hooked", [False, True])
def test_inference_on_the_nested_fast_path(hooked, device):
    stock = encoder().to(device).eval()
    if hooked:
        stock.layers[0].linear1.register_forward_hook(lambda *_: None)
    model = convert(copy.deepcopy(stock))
    x, padding = (
        torch.randn(2, 4, 8).to(device),
        torch.arange(4, device=device) >= torch.tensor([[4], [2]], device=device),
    )
    with torch.no_grad():
        assert_close(*(each(x, src_key_padding_mask=padding) for each in (model, stock)))


def test_a_whole_transformer_with_dropout_and_autocast(device):
    stock = nn.Transformer(8, 2, 1, 1, 16, batch_first=True).to(device)
    model = set_feedback_to_weight(convert(copy.deepcopy(stock)))
    x, causal = (
        torch.randn(2, 4, 8).to(device),
        nn.Transformer.generate_square_subsequent_mask(4, device),
    )
    results = []
    for module in (model, stock):
        torch.manual_seed(1)
        results.append(gradients(module, x, lambda x, run=module: run(x, 2 * x, tgt_mask=causal)))
    assert_close(*results, atol=1e-4, rtol=1e-4)
    with torch.autocast(device.type, torch.bfloat16):
        outputs = [m.eval().encoder.layers[0].self_attn(x, x, x) for m in (model, stock)]
    assert_close(*outputs, atol=0.02, rtol=0.02)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_compile_export_fx_and_per_sample_gradients(device):
    model, x = convert(encoder().layers[0]).to(device), torch.randn(2, 4, 8).to(device)
    expected = gradients(model, x)
    torch.compiler.reset()
    run = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(gradients(model, x, run), expected)
    state = {name: parameter.detach() for name, parameter in model.named_parameters()}
    differentiate = grad(lambda state, x: functional_call(model, state, x).sin().sum())
    with sdpa_kernel(SDPBackend.MATH):  # Torch cannot map the backward pass of its fused kernels.
        per_sample = vmap(differentiate, in_dims=(None, 0))(state, x)
    assert_close([each.sum(0) for each in per_sample.values()], expected[2:])
    assert_close(torch.export.export(model.eval(), (x,)).module()(x), expected[0])

    class SelfAttention(nn.Sequential):
        def forward(self, x):
            return self[0](x, x, x)[0]

    parent = SelfAttention(model.self_attn)
    assert_close(gradients(parent, x, torch.fx.symbolic_trace(parent)), gradients(parent, x))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"attn_mask": torch.zeros(1, 4)}, RuntimeError, r"attn_mask has shape \(1, 4\)"),
        ({"key_padding_mask": torch.zeros(4, 2)}, RuntimeError, r"must have \(2, 4\)"),
        ({"attn_mask": torch.zeros(4, 4, dtype=torch.int64)}, TypeError, "boolean or floating"),
        ({"is_causal": True}, RuntimeError, "needs attn_mask"),
        ({"query": torch.ones(4, 8)}, ValueError, "all be 2-D or all 3-D"),
        ({"query": torch.ones(4, 1, 8)}, ValueError, "batch of 1"),
    ],
)
def test_bad_arguments(options, error, message):
    inputs = dict.fromkeys(["query", "key", "value"], torch.ones(4, 2, 8))
    with pytest.raises(error, match=message):
        ReciprocalMultiheadAttention(8, 2)(**inputs | options)
