"""The layers against the stock ones, over shapes and arguments."""

import copy

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nn.references import Reference, gradients, set_feedback_to_weight
from torch import nn
from torch.testing import assert_close

from torchsal.nn import convert

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def check(stock, x, frozen, device):
    torch.manual_seed(0)
    stock.double().reset_parameters()
    stock.weight.requires_grad_(not frozen)
    stock, x = stock.to(device), torch.randn_like(x, dtype=torch.float64).to(device)
    layer = convert(copy.deepcopy(stock))
    assert_close(gradients(layer, x), gradients(Reference(stock, layer.feedback), x))
    actual, expected = gradients(set_feedback_to_weight(layer), x), gradients(stock, x)
    assert_close(actual, expected)
    assert actual[0].is_contiguous() == expected[0].is_contiguous()


@seeded
@given(
    leading=st.lists(st.integers(0, 3), max_size=3),
    n_in=st.integers(1, 5),
    n_out=st.integers(1, 5),
    bias=st.booleans(),
    frozen=st.booleans(),
    transposed=st.booleans(),
)
def test_linear(device, leading, n_in, n_out, bias, frozen, transposed):
    x = torch.empty(n_in, *leading).movedim(0, -1) if transposed else torch.empty(*leading, n_in)
    check(nn.Linear(n_in, n_out, bias), x, frozen, device)


@seeded
@given(data=st.data(), dims=st.integers(1, 3), bias=st.booleans(), frozen=st.booleans())
def test_convolution(device, data, dims, bias, frozen):
    def sizes(low, high):
        return st.tuples(*[st.integers(low, high)] * dims)

    draw = data.draw
    groups, kernel, dilation = draw(st.integers(1, 3)), draw(sizes(1, 4)), draw(sizes(1, 2))
    padding = draw(st.sampled_from(["same", "valid"]) | sizes(0, 2))
    stock = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[dims - 1](
        groups * draw(st.integers(1, 2)),
        groups * draw(st.integers(1, 2)),
        kernel,
        stride=1 if padding == "same" else draw(sizes(1, 3)),
        padding=padding,
        dilation=dilation,
        groups=groups,
        bias=bias,
        padding_mode=draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"])),
    )
    batch = draw(st.sampled_from([(2,), (1,), (), (0,)]))
    size = [d * (k - 1) + n for d, k, n in zip(dilation, kernel, draw(sizes(3, 4)), strict=True)]
    x = torch.empty(*batch, stock.in_channels, *size)
    if batch and dims > 1 and draw(st.booleans()):
        layout = torch.channels_last if dims == 2 else torch.channels_last_3d
        x, stock = x.to(memory_format=layout), stock.to(memory_format=layout)
    check(stock, x, frozen, device)


def attend(module, inputs, options):
    torch.manual_seed(1)
    leaves = {x: x.clone().requires_grad_() for x in inputs}
    module.zero_grad()
    outputs = [y for y in module(*(leaves[x] for x in inputs), **options) if y is not None]
    sum(y.sin().sum() for y in outputs).backward()
    return outputs, [x.grad for x in leaves.values()], [p.grad for p in module.parameters()]


@seeded
@given(data=st.data(), heads=st.integers(1, 3), batch=st.sampled_from([None, 1, 3]))
def test_attention(device, data, heads, batch):
    def flag():
        return data.draw(st.booleans())

    torch.manual_seed(0)
    sharing = data.draw(st.sampled_from(["self", "memory", "none", "sizes"]))
    embed, queries, keys = 2 * heads, 3, 3 if sharing == "self" else 4
    kdim, vdim = (3, 5) if sharing == "sizes" else (embed, embed)
    stock = nn.MultiheadAttention(
        embed, heads, 0.3 * flag(), flag(), flag(), flag(), kdim, vdim, flag(), dtype=torch.float64
    ).train(flag())
    for parameter in stock.parameters():
        nn.init.normal_(parameter, std=0.5)
    stock.to(device)

    def sequence(length, size):
        leading = (batch, length) if stock.batch_first else (length, batch)
        return torch.randn(*(leading if batch else [length]), size, dtype=torch.float64).to(device)

    def mask(*shape):
        hidden = (torch.rand(shape) < 0.4).index_fill(-1, torch.tensor(0), False)
        return (hidden if boolean else torch.randn(shape, dtype=torch.float64)).to(device)

    query = sequence(queries, embed)
    key = query if sharing == "self" else sequence(keys, kdim)
    value = key if sharing in ("self", "memory") else sequence(keys, vdim)
    boolean = flag()
    options = {"need_weights": flag(), "average_attn_weights": flag()}
    if flag():
        options["key_padding_mask"] = mask(batch, keys) if batch else mask(keys)
    kind = data.draw(st.sampled_from([None, "shared", "each head", "causal"]))
    if kind == "causal":
        future = torch.ones(queries, keys, dtype=torch.bool, device=device).triu(1)
        options |= {"attn_mask": future if boolean else future.double() * -1e9, "is_causal": True}
    elif kind:
        leading = [(batch or 1) * heads] if kind == "each head" else []
        options["attn_mask"] = mask(*leading, queries, keys)

    converted = convert(copy.deepcopy(stock))
    inputs = (query, key, value)
    expected = attend(stock, inputs, options)
    outputs, to_inputs, _ = attend(converted, inputs, options)
    assert_close(outputs, expected[0])
    assert not torch.allclose(to_inputs[-1], expected[1][-1])
    assert_close(attend(set_feedback_to_weight(converted), inputs, options), expected)
