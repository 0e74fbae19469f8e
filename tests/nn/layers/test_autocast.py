"""Under autocast, a converted layer keeps no more for its backward pass than torch's own."""

import copy
import weakref

import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls, gradients, set_feedback_to_weight
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsal import convert

#: Each takes an input of the shape (64, 8, 8), which is far larger than its weights.
LAYERS = {
    "linear": lambda: nn.Linear(8, 2),
    "frozen": lambda: nn.Linear(8, 2).requires_grad_(False),
    "conv1d": lambda: nn.Conv1d(8, 2, 3),
    "conv2d": lambda: Calls(lambda m, x: m.conv(x[:, None]), conv=nn.Conv2d(1, 1, 3, padding=1)),
    "transposed": lambda: nn.ConvTranspose1d(8, 2, 3),
    "attention": lambda: Calls(lambda m, x: m.own(x, x, x)[0], own=nn.MultiheadAttention(8, 2)),
    "matmul": lambda: Calls(lambda m, x: x @ m.w, w=(8, 2)),
    "F.linear": lambda: Calls(lambda m, x: F.linear(x, m.w), w=(2, 8)),
    "addmm": lambda: Calls(lambda m, x: m.b.addmm(x.flatten(0, 1), m.w), w=(8, 2), b=(2,)),
    "einsum": lambda: Calls(lambda m, x: torch.einsum("bti,io->bto", x, m.w), w=(8, 2)),
    "gru": lambda: Calls(lambda m, x: m.rnn(x)[0], rnn=nn.GRU(8, 2, batch_first=True)),
    "rnn": lambda: Calls(lambda m, x: m.rnn(x)[0], rnn=nn.RNN(8, 2, batch_first=True)),
    "lstm cell": lambda: Calls(lambda m, x: m.rnn(x.flatten(0, 1))[0], rnn=nn.LSTMCell(8, 2)),
    "gru cell": lambda: Calls(lambda m, x: m.rnn(x.flatten(0, 1)), rnn=nn.GRUCell(8, 2)),
}


class Allocations(TorchDispatchMode):
    """Counts what is still alive, since hooks on saved tensors miss an inner graph's."""

    def __init__(self):
        super().__init__()
        self.storages = weakref.WeakSet()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        self.storages |= {x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)}
        return result


def bytes_kept(module, x):
    before = {each.untyped_storage() for each in module.state_dict().values()}
    with Allocations() as allocations, torch.autocast("cpu", torch.bfloat16):
        loss = module(x + 1).sum()
    assert loss.requires_grad
    return sum(each.nbytes() for each in allocations.storages if each not in before)


@pytest.mark.parametrize("name", LAYERS)
def test_it_keeps_no_more_bytes_than_torchs_layer(name):
    stock, x = LAYERS[name](), torch.randn(64, 8, 8, requires_grad=True)
    model = convert(copy.deepcopy(stock))
    # A float32 input would take 8192 bytes more. Recurrent layers also keep their output, of 4096.
    allowance = 6000 if hasattr(stock, "rnn") else 0
    assert bytes_kept(model, x) <= bytes_kept(stock, x) + allowance


@pytest.mark.parametrize("name", LAYERS)
def test_with_b_equal_to_w_the_dtypes_and_gradients_are_torchs(name):
    stock, x = LAYERS[name](), torch.randn(64, 8, 8)
    model = set_feedback_to_weight(convert(copy.deepcopy(stock)))
    lowered = torch.autocast("cpu", torch.bfloat16)
    found, wanted = (gradients(each, x, lowered(each.__call__)) for each in (model, stock))
    for own, exact in zip(found, wanted, strict=True):
        assert_close(own, exact, rtol=0, atol=0.02 * exact.abs().max().item())
