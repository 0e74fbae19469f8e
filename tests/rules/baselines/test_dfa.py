"""Direct feedback alignment hears every output, and keeps samples apart."""

import pytest
import real_models as real
import torch
import torch.nn.functional as F
from nn.references import Calls
from rule_cases import loss_of, small_model
from torch import nn
from torch.testing import assert_close

import torchsal


def hidden_errors(model, input, error):
    """The gradient that reaches the output of the model's second module."""
    kept = []
    hook = model[1].register_forward_hook(lambda _, __, output: kept.append(output))
    output = model(input)
    hook.remove()
    return torch.autograd.grad(output, kept, error)[0]


def test_dfa_sends_the_output_error_through_one_fixed_matrix(device):
    model = small_model().to(device)
    rule = torchsal.DFA().attach(model)
    matrix = hidden_errors(model, torch.randn(3, 6).to(device), torch.eye(3, device=device))
    model.load_state_dict(
        small_model(seed=5).to(device).state_dict()
    )  # neither W nor B plays a part
    error = torch.randn(9, 3).to(device)
    torch.testing.assert_close(
        hidden_errors(model, torch.randn(9, 6).to(device), error), error @ matrix
    )
    assert torch.linalg.matrix_rank(matrix) == 3
    rule.remove()
    assert not torch.allclose(
        hidden_errors(model, torch.randn(9, 6).to(device), error), error @ matrix
    )


def test_dfa_keeps_two_passes_apart(device):
    model = small_model().to(device)
    torchsal.DFA().attach(model)
    apart = [torch.autograd.grad(loss_of(model, step), model[0].weight)[0] for step in (0, 1)]
    together = torch.autograd.grad(loss_of(model, 0) + loss_of(model, 1), model[0].weight)[0]
    torch.testing.assert_close(together, sum(apart))


@pytest.mark.parametrize("middle", ["convolution", "attention"])
def test_dfa_gives_each_sample_its_own_error(middle, device):
    inner = {
        "convolution": nn.Conv1d(5, 5, 3, padding=1),
        "attention": nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
    }[middle]
    model = torchsal.convert(
        nn.Sequential(nn.Linear(4, 4), nn.Tanh(), inner, nn.Flatten(), nn.Linear(20, 3))
    ).to(device)
    torchsal.DFA(batch_dim=0).attach(model)
    error = torch.zeros(5, 3, device=device)
    error[1] = 1
    reached = hidden_errors(model, torch.randn(5, 5, 4).to(device), error).flatten(1).any(1)
    assert reached.tolist() == [False, True, False, False, False]


def test_dfa_says_when_it_cannot_know_the_error():
    model = small_model()
    with pytest.raises(ValueError, match="whole model"):
        torchsal.DFA().attach([model[0]])
    torchsal.DFA().attach(model)
    with pytest.raises(RuntimeError, match="no output error for layer '4'"):
        model.forward(torch.randn(2, 6)).sum().backward()
    layers = nn.Linear(4, 4), nn.Linear(4, 4), nn.Flatten(), nn.Linear(20, 3)
    model = torchsal.convert(nn.Sequential(*layers))
    torchsal.DFA().attach(model)
    with pytest.raises(ValueError, match="batch_dim"):
        model(torch.randn(5, 5, 4)).sum().backward()


def with_two_heads(device, outputs):
    parts = {
        "first": nn.Linear(6, 6).to(device),
        "body": nn.Linear(6, 8).to(device),
        "one": nn.Linear(8, 3).to(device),
        "two": nn.Linear(8, 2).to(device),
    }
    model = torchsal.convert(Calls(lambda m, x: outputs(m, m.body(m.first(x)).tanh()), **parts)).to(
        device
    )
    torchsal.DFA().attach(model)
    return model, torch.randn(5, 6).to(device)


@pytest.mark.parametrize(
    "outputs",
    [
        lambda m, h: (m.two(h), m.one(h))[::-1],
        lambda m, h: {0: m.one(h), 1: m.two(h)},
        lambda m, h: [h, m.one(h)],
    ],
)
def test_dfa_adds_up_what_it_hears_from_each_output(outputs, device):
    model, x = with_two_heads(device, outputs)

    def error(*used):
        found = model(x)
        return torch.autograd.grad(sum(found[at].sin().sum() for at in used), model.first.weight)[0]

    assert error(0).all()
    assert error(1).all()
    assert_close(error(0, 1), error(0) + error(1))


def test_dfa_hears_a_loss_that_the_model_computes_or_refuses_it(device):
    model, x = with_two_heads(device, lambda m, h: ((logits := m.one(h)).sin().sum(), logits))
    inside, outside = model(x)[0], model(x)[1].sin().sum()
    assert_close(*(torch.autograd.grad(loss, model.first.weight) for loss in (inside, outside)))
    model, x = with_two_heads(
        device, lambda m, h: ((logits := m.one(h)).sum() + m.two(h).sum(), logits)
    )
    model(x)[1].sum().backward()
    with pytest.raises(RuntimeError, match="would not hear all of it"):
        model(x)[0].backward()


@pytest.mark.parametrize("steps", [4, 5])
@pytest.mark.parametrize("inner_first", ["batch", "time"])
@pytest.mark.parametrize("outer_first", ["batch", "time"])
def test_dfa_keeps_samples_apart_in_any_layout(steps, inner_first, outer_first, device):
    def forward(m, x):
        inner = m.mixer(m.body(x if inner_first == "batch" else x.transpose(0, 1)))
        output = m.head(m.split(inner.unflatten(2, (2, 3))).flatten(2))
        return output if inner_first == outer_first else output.transpose(0, 1)

    mixer = nn.TransformerEncoderLayer(6, 2, 8, batch_first=inner_first == "batch")
    parts = {
        "body": nn.Linear(6, 6).to(device),
        "mixer": mixer,
        "split": nn.Linear(3, 3).to(device),
        "head": nn.Linear(6, 3).to(device),
    }
    model = torchsal.convert(Calls(forward, **parts)).to(device)
    torchsal.DFA().attach(model)
    x = torch.randn(4, steps, 6).to(device).requires_grad_()
    model(x).select(int(outer_first == "time"), 1).sum().backward()
    assert x.grad.flatten(1).any(1).tolist() == [False, True, False, False]


def test_dfa_reaches_other_layers_directly_and_names_those_that_it_cannot(device):
    parts = {"rnn": nn.GRU(6, 4, batch_first=True), "up": nn.ConvTranspose1d(5, 2, 2)}
    model = torchsal.convert(Calls(lambda m, x: m.up(m.rnn(x)[0]).flatten(1), **parts)).to(device)
    torchsal.DFA().attach(model)
    x = torch.randn(3, 5, 6).to(device).requires_grad_()
    with pytest.warns(UserWarning, match=r"directly to rnn\.weight_hh_l0, whose"):
        first = torch.autograd.grad(model(x).sum(), x)[0]
    for buffer in model.buffers():
        buffer.zero_()
    assert_close(torch.autograd.grad(model(x).sum(), x)[0], first)
    assert first.all()


def test_dfa_trains_a_model_that_returns_its_loss_and_logits():
    model, example = torchsal.convert(real.gpt2()), real.text(4, 4)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    torchsal.DFA().attach(model, optimizer)
    for _ in range(80):
        optimizer.zero_grad()
        (loss := real.loss_of(model, example)).backward()
        optimizer.step()
    assert loss < 0.5 * F.cross_entropy(torch.zeros(50), torch.tensor(0))


def test_dfa_does_not_reuse_the_error_of_an_earlier_pass():
    model = small_model()
    torchsal.DFA().attach(model)
    loss_of(model).backward()
    with pytest.raises(RuntimeError, match="no output error"):
        model.forward(torch.randn(2, 6)).sum().backward()
