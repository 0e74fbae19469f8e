"""What a pass asks of a GPU: no wait, and no upload."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from nn.references import Calls, input_gradient
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsal
from torchsal import Substrate
from torchsal.nn.layers.finding import every_layer

CHIP = Substrate(gain=0.2, synapse=0.2, update=0.2, bits=6, drift=0.2, drift_phases=3, seed=1)


def every_kind():
    def forward(m, x):
        x = m.pruned(m.normed(m.up(m.conv(x))))
        x = m.attention(x, x, x)[0] @ m.w.tanh() + torch.einsum("bti,io->bto", x, m.v)
        return m.cell(m.lstm(x)[0][0])

    parts = {
        "conv": nn.Conv1d(4, 4, 3),
        "up": nn.ConvTranspose1d(4, 4, 3),
        "normed": parametrizations.weight_norm(nn.Linear(6, 6)),
        "pruned": prune.random_unstructured(nn.Linear(6, 6), "weight", 0.5),
        "attention": nn.MultiheadAttention(6, 2),
        "lstm": nn.LSTM(6, 6, 2),
        "cell": nn.GRUCell(6, 6),
    }
    return torchsal.convert(Calls(forward, w=(6, 6), v=(6, 6), **parts))


@pytest.mark.parametrize("setting", ["ideal", "substrate", "stale copy"])
def test_a_pass_neither_waits_nor_uploads(card, setting):
    model = (CHIP if setting == "substrate" else Substrate()).apply(every_kind()).to(card.device)
    x = torch.randn(2, 4, 6).to(card.device)
    if setting == "stale copy":
        model(x)  # A rule would start the bare weights, and check them, in their first product.
        torchsal.BP(every=5).attach(model, torch.optim.SGD(model.parameters()))
    card.reset()
    input_gradient(model, x)
    assert (card.waits, card.uploads) == (0, 0)


def test_a_seed_names_the_same_chip_as_it_drifts_and_draws_once_for_each_leg(card):
    here = CHIP.apply(torchsal.ReciprocalConv2d(4, 6, 2, groups=2))
    there = copy.deepcopy(here).to(card.device)
    memory, uploads = there.placement.factors("forward", card.device).data_ptr(), []
    for _ in range(7):
        card.reset()
        there.placement.stored(there.placement.taken(there.feedback))
        there.placement.count_phase()
        assert card.waits == 0
        uploads.append(card.uploads)
        here.placement.count_phase()
        assert_close(there.effective_weight().cpu(), here.effective_weight())
        assert_close(there.feedback_in_use().cpu(), here.feedback_in_use())
    assert uploads[1:] == [0, 2, 0, 0, 2, 0]
    assert there.placement.factors("forward", card.device).data_ptr() == memory  # for CUDA graphs


@pytest.mark.parametrize("moves_first", [False, True])
def test_a_compiled_graph_finds_its_factors_on_the_device(moves_first):
    model = torchsal.convert(Calls(lambda m, x: m.fc(x) @ m.w, fc=nn.Linear(4, 4), w=(4, 4)))
    model = CHIP.apply(model.to("meta")) if moves_first else CHIP.apply(model).to("meta")
    graphs = []
    torch.compiler.reset()
    compiled = torch.compile(model, backend=lambda g, x: graphs.append(x) or g, fullgraph=True)
    for _ in range(5):
        compiled(torch.ones(2, 4, device="meta", requires_grad=True))
        for layer in every_layer(model).values():
            layer.placement.count_phase()
    (inputs,) = graphs
    assert all(each.is_meta for each in inputs)


def test_a_compiled_graph_follows_the_drift():
    layer, x = CHIP.apply(torchsal.Reciprocal(4, 3)), torch.ones(4)
    torch.compiler.reset()
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    for _ in range(4):
        assert_close(input_gradient(compiled, x), layer.feedback_in_use().sum(0))
        layer.placement.count_phase()


@pytest.mark.parametrize("reentrant", [False, True])
def test_the_backward_pass_may_run_on_another_thread_as_on_cuda(reentrant):
    model, x = every_kind(), torch.randn(2, 4, 6, requires_grad=True)
    expected = input_gradient(model, x)
    loss = checkpoint(model, x, use_reentrant=reentrant).sum()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(loss.backward).result()
    assert_close(x.grad, expected)


def test_a_recurrent_layer_keeps_its_route_when_cudnn_flattens_its_weights(device):
    model = torchsal.convert(Calls(lambda m, x: m.rnn(x)[0], rnn=nn.LSTM(3, 4, 2)))
    x = torch.randn(5, 2, 3)
    expected = input_gradient(model, x)
    model.to(device).rnn.flatten_parameters()
    assert_close(input_gradient(model, x.to(device)).cpu(), expected)


@pytest.mark.filterwarnings("error:RNN module weights")
def test_under_bp_a_deep_recurrent_layer_is_torchs_own(device):
    stock = Calls(lambda m, x: m.rnn(x)[0], rnn=nn.LSTM(3, 4, 2))
    model, x = torchsal.convert(copy.deepcopy(stock)).to(device), torch.randn(5, 2, 3).to(device)
    torchsal.BP().attach(model, torch.optim.SGD(model.parameters()))
    assert torch.equal(input_gradient(model, x), input_gradient(stock.to(device), x))
