"""``gradient_alignment``, against the gradients of an unconverted twin."""

import copy
import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from nn.references import Calls, set_feedback_to_weight
from rule_cases import cheap, loss_of, sgd, small_model, train
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

import torchsal
from torchsal import gradient_alignment
from torchsal.nn.layers.finding import every_layer
from torchsal.rules import RULES


def check_against_twin(model, twin, loss, names):
    """Compare the report with two ordinary backward passes, which see the same noise."""
    torch.manual_seed(1)
    report = gradient_alignment(model, lambda: loss(model))
    assert list(report) == list(names)
    for each in model, twin:
        torch.manual_seed(1)
        each.zero_grad()
        loss(each).backward()
    for name, parameters in names.items():
        own, exact = (
            torch.cat([each.get_parameter(key).grad.flatten() for key in parameters]).double()
            for each in (model, twin)
        )
        cosine = float(own @ exact / own.norm() / exact.norm())
        assert report[name].angle == pytest.approx(
            math.degrees(math.acos(min(cosine, 1))), abs=0.01
        )
        assert report[name].norm_ratio == pytest.approx(float(own.norm() / exact.norm()), rel=1e-4)
    return report


def weights(*names):
    return {name: [f"{name}.weight"] for name in names}


@pytest.mark.parametrize("name", [name for name in RULES if name != "online_sal"])
def test_under_every_rule(name, device):
    model = small_model().to(device)
    twin, optimizer = torchsal.revert(copy.deepcopy(model)), sgd(model)
    cheap(name).attach(model, optimizer)
    if name not in ("sal", "sal_paper", "rdd", "stdwi"):  # whose phases take time
        train(model, optimizer, 2)
    twin.load_state_dict(model.state_dict(), strict=False)
    report = check_against_twin(model, twin, loss_of, weights("0", "2", "4"))
    assert (report["0"].angle > 1) == (name != "bp")
    assert report["4"].angle == pytest.approx(0, abs=1e-4)


def test_on_a_substrate_the_reference_goes_through_the_effective_weights(device):
    model = small_model().to(device)
    twin = torchsal.revert(copy.deepcopy(model))
    torchsal.Substrate(synapse=0.5).apply(model)
    torchsal.BP().attach(model, sgd(model))
    for at in 0, 2, 4:
        twin[at].weight.data = model[at].effective_weight()
    assert check_against_twin(model, twin, loss_of, weights("0", "2", "4"))["0"].angle > 10


@pytest.mark.parametrize("neuron", [torchsal.LIF, torchsal.GLM])
def test_with_spiking_layers(neuron, device):
    model = nn.Sequential(
        torchsal.SpikeEncoder(12),
        torchsal.SpikingLinear(6, 16, neuron=neuron(), recurrent=True),
        torchsal.SpikingLinear(16, 8, neuron=neuron()),
    ).to(device)
    model[1].weight.data.mul_(6), model[2].weight.data.mul_(6)
    twin, x = torchsal.revert(copy.deepcopy(model)), torch.rand(4, 6).to(device)
    report = check_against_twin(
        model, twin, lambda m: (m(x).mean(0) - 0.5).square().sum(), weights(*every_layer(model))
    )
    assert report["1.synapses"].angle > 20


class Mixed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.reentrant, self.words, self.gru = reentrant, nn.Embedding(9, 6), nn.GRU(6, 6)
        self.mix = nn.Parameter(torch.randn(6, 6))
        self.a, self.b, self.normed, self.pruned, self.frozen, self.spare = (
            nn.Linear(6, 6) for _ in range(6)
        )
        self.b.weight = self.a.weight
        parametrizations.weight_norm(self.normed)
        prune.l1_unstructured(self.pruned, "weight", 0.3)
        self.frozen.requires_grad_(False)

    def middle(self, x):
        return self.b(F.dropout(self.a(x @ self.mix).tanh(), 0.2))

    def forward(self, tokens):
        x = checkpoint(self.middle, self.gru(self.words(tokens))[0], use_reentrant=self.reentrant)
        return self.frozen(self.pruned(self.normed(x).tanh())) @ self.words.weight.T


@pytest.mark.parametrize("reentrant", [False, True])
def test_with_bare_tied_computed_frozen_and_checkpointed_weights(reentrant, device):
    twin, model, tokens = (
        Mixed(reentrant).to(device),
        Mixed(reentrant).to(device),
        torch.randint(9, (5, 3)).to(device),
    )
    model.load_state_dict(twin.state_dict())
    names = {"mix": ["mix"], **weights("words")}
    names |= {f"gru.weight_{kind}_l0": [f"gru.weight_{kind}_l0"] for kind in ("ih", "hh")}
    names |= weights("a") | {
        "normed": [f"normed.parametrizations.weight.original{at}" for at in (0, 1)],
        "pruned": ["pruned.weight_orig"],
    }
    torchsal.convert(model)
    accumulated = []
    model.a.weight.register_post_accumulate_grad_hook(accumulated.append)
    report = check_against_twin(model, twin, lambda m: m(tokens).square().mean(), names)
    assert len(accumulated) == 1  # by the ordinary backward pass alone
    assert report["b"] == report["a"]
    assert str(report).endswith("frozen or unused: frozen, spare")


@pytest.mark.filterwarnings("error::UserWarning:torchsal")
@pytest.mark.parametrize("training", [False, True])
def test_a_deep_lstm_is_measured_with_the_same_dropout_and_in_evaluation(training, device):
    def forward(m, x):
        assert not torch.backends.cudnn.enabled  # Only a card would show what it spoils.
        return m.rnn(x)[0]

    model = torchsal.convert(Calls(forward, rnn=nn.LSTM(6, 4, 2, dropout=0.5))).to(device)
    set_feedback_to_weight(model).train(training)
    report = gradient_alignment(model, lambda: loss_of(model))
    assert max(each.angle for each in report.values()) < 0.01
    assert torch.backends.cudnn.enabled


def test_a_compiled_model_is_measured_and_still_uses_its_feedback(device):
    model = small_model().to(device)
    twin = torchsal.revert(copy.deepcopy(model))
    model.compile(backend="eager")
    loss_of(model).backward()
    assert check_against_twin(model, twin, loss_of, weights("0", "2", "4"))["0"].angle > 20


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.generator, self.calls = torch.Generator().manual_seed(3), 0
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, x):
        self.calls += 1
        self.scale.data.mul_(1.1)
        noise = (
            torch.rand(x.shape, generator=self.generator).to(x) + random.random() + np.random.rand()
        )
        return x * noise * self.calls * self.scale.clone()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["kp", "dfa"])
def test_training_is_the_same_with_measurements_at_any_point(name, device):
    def run(measure):
        torch.manual_seed(0), random.seed(0), np.random.seed(0)
        layers = (
            nn.Linear(6, 8).to(device),
            nn.BatchNorm1d(8),
            nn.Dropout(),
            Noisy(),
            nn.Linear(8, 3).to(device),
        )
        model = torchsal.convert(nn.Sequential(*layers)).to(device)
        optimizer, accumulated = sgd(model), []
        model[0].weight.register_post_accumulate_grad_hook(accumulated.append)
        rule = cheap(name).attach(model, optimizer)
        for step in range(3):
            measure(model)
            assert step or model[4].sends_errors is None
            loss = loss_of(model, step)
            measure(model)
            loss.backward()
            measure(model)
            optimizer.step()
        return model.state_dict(), rule.optimizer_steps, len(accumulated), torch.rand(1).to(device)

    @torch.no_grad()
    def measure(model):
        assert gradient_alignment(model, lambda: loss_of(model))["4"].angle < 1e-3

    torch.testing.assert_close(run(measure), run(lambda _: None), rtol=0, atol=0)


def test_an_input_gets_no_gradient_and_a_failure_changes_nothing(device):
    model, x = small_model().to(device), torch.randn(2, 6).to(device).requires_grad_()
    assert list(gradient_alignment(iter([model[0], model[2]]), lambda: model(x).sum())) == [
        "0",
        "1",
    ]
    assert x.grad is None
    assert model[4].weight.grad is None
    rule = torchsal.DFA().attach(model)
    before = gradient_alignment(model, lambda: loss_of(model))
    losses = iter([lambda: loss_of(model), lambda: 1 / 0])
    with pytest.raises(ZeroDivisionError):
        gradient_alignment(model, lambda: next(losses)())
    assert gradient_alignment(model, lambda: loss_of(model)) == before
    assert model[0].watcher.rule is rule


def test_a_wrong_loss_is_named():
    model = small_model()
    output = model(torch.randn(2, 6))
    with pytest.raises(TypeError, match="must be a function"):
        gradient_alignment(model, output.sum())
    with pytest.raises(TypeError, match="gave float"):
        gradient_alignment(model, lambda: 1.0)
    with pytest.raises(ValueError, match=r"the shape \(2, 3\)"):
        gradient_alignment(model, lambda: output)
    with pytest.raises(ValueError, match="needs no gradient"):
        gradient_alignment(model, lambda: loss_of(model).detach())
    with pytest.raises(ValueError, match="must call the model itself"):
        gradient_alignment(model, output.sum)
    batches = iter(range(2))
    with pytest.warns(UserWarning, match="two different losses"):
        gradient_alignment(model, lambda: loss_of(model, next(batches)))
