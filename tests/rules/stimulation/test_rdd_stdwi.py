"""RDD and STDWI as rules. Their kernels are tested in engine/test_stimulation.py."""

import warnings

import pytest
import torch
from rule_cases import angles, cheap, feedbacks, layer_with, small_model
from torch import nn

import torchsal
from torchsal.engine import stimulation
from torchsal.engine.stimulation import cpu
from torchsal.rules import RDD, STDWI, create

both = pytest.mark.parametrize("name", ["rdd", "stdwi"])


def two_layers(scale=1.0):
    torch.manual_seed(4)
    layer = layer_with(torch.empty(50, 50).uniform_(-0.245, 0.245) * scale)
    layer.feedback.uniform_(-0.245, 0.245)
    return layer


@pytest.mark.parametrize(
    ("name", "second", "published"),
    [("rdd", 1000, {30: 34, 100: 26, 300: 24}), ("stdwi", 4000, {100: 53, 1000: 31})],
)
def test_the_two_layer_study_follows_the_reference_course(name, second, published):
    layer = two_layers()
    rule = create(name, steps=10 * second).attach(layer)
    for seconds, angle in published.items():
        while 10 * rule.phases < seconds:
            rule.step()
        # Seeds differ by 1° to 2.5°. With a memory of one phase, both would stay above 45°.
        assert angles(layer)[0] == pytest.approx(angle, abs=4)


@both
def test_b_keeps_its_first_spread_whatever_the_scale_of_w(name, device):
    results = []
    for scale in 1, 2**-20:
        layer = two_layers(scale).to(device)
        spread, rule = layer.feedback.std().item(), cheap(name, seed=0).attach(layer)
        for _ in range(3):
            rule.step()
        assert layer.feedback.std().item() == pytest.approx(spread, rel=0.01)
        results.append(layer.feedback)
    assert torch.equal(*results)


def test_rescaling_changes_only_the_length_of_stdwis_b():
    scaled, plain = two_layers(), two_layers()
    for layer in scaled, plain:
        rule = STDWI(rescale=layer is scaled, seed=0).attach(layer)
        for _ in range(3):
            rule.step()
    ratio = plain.feedback.std() / scaled.feedback.std()
    assert ratio > 1.5
    torch.testing.assert_close(plain.feedback, ratio * scaled.feedback)


@both
def test_convolutions_attention_and_unconnected_layers_all_learn(name, device):
    parts = [
        nn.Conv2d(4, 16, 3),
        nn.Conv2d(32, 32, 3, groups=32),
        nn.Conv1d(12, 20, 5, groups=2),
        nn.MultiheadAttention(16, 2).to(device),
        nn.Linear(4, 40).to(device),
    ]
    model = torchsal.convert(nn.ModuleList(parts)).to(device)
    model[0].to(memory_format=torch.channels_last)
    rule = create(name).attach(model)
    with warnings.catch_warnings(action="error"):
        rule.step()
    assert len(angles(model)) == 6
    assert max(angles(model)) < 65


@both
def test_w_reaches_b_only_through_spikes(name, monkeypatch):
    monkeypatch.setattr(stimulation, f"{name.upper()}_DRIVE", stimulation.Drive(100, [0.0]))
    layer = two_layers()
    before = layer.feedback.clone()
    with pytest.warns(UserWarning, match="silent"):
        cheap(name).attach(layer).step()
    assert torch.equal(layer.feedback, before)


@pytest.mark.parametrize(("name", "level"), [("rdd", -1), ("rdd", 1), ("stdwi", -1), ("stdwi", 0)])
def test_a_layer_that_cannot_learn_is_named_once(name, level):
    rule = cheap(name).attach(
        {"fine": two_layers(), "stuck": layer_with(level * torch.ones(4, 400))}
    )
    with pytest.warns(UserWarning, match="'stuck' were silent or saturated") as caught:
        [rule.step() for _ in range(2)]
    assert len(caught) == 1


def test_rdd_leaves_the_b_of_a_silent_neuron(device):
    layer = two_layers().to(device)
    layer.weight.data[7] = -0.1
    before = layer.feedback.clone()
    RDD().attach(layer).step()
    assert (layer.feedback == before).all(1).nonzero().tolist() == [[7]]


@both
def test_a_b_of_zero_learns_and_one_of_nan_is_refused(name, device):
    layer = two_layers().to(device)
    layer.feedback.fill_(torch.nan)
    rule = create(name).attach(layer)
    with pytest.raises(ValueError, match="NaN or infinite feedback"):
        rule.step()
    layer.feedback.zero_()
    rule.step()
    assert angles(layer)[0] < 60
    assert layer.feedback.std().item() == pytest.approx(layer.initial_bound / 3**0.5, rel=0.01)


@both
def test_an_interrupted_phase_leaves_b_and_the_state_whole(name, monkeypatch):
    model = small_model()
    rule = cheap(name).attach(model)
    rule.step()
    before, state, calls = feedbacks(model), rule.state_dict()["shards"], []
    run_strips = cpu.run_strips

    def interrupted_later(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        run_strips(*arguments)

    monkeypatch.setattr(cpu, "run_strips", interrupted_later)
    with pytest.raises(KeyboardInterrupt):
        rule.step()
    assert torch.equal(feedbacks(model), before)
    torch.testing.assert_close(rule.state_dict()["shards"], state, rtol=0, atol=0)


def test_rdd_does_not_use_the_lines_of_another_layer():
    used, fresh = cheap("rdd", seed=0), cheap("rdd", seed=0)
    used.run_once(small_model(seed=1))
    used.run_once(model := small_model())
    fresh.run_once(twin := small_model())
    assert torch.equal(feedbacks(model), feedbacks(twin))


@both
def test_a_layer_too_large_for_the_memory_is_refused(name, monkeypatch):
    monkeypatch.setattr("torchsal.engine.memory._capacity", lambda device: 2**26)
    with pytest.raises(MemoryError, match=r"layer 'layer' needs 0\.1 GiB"):
        create(name).run_once(torchsal.Reciprocal(1000, 800))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rdd", {"steps": 0}),
        ("rdd", {"lr": 0}),
        ("rdd", {"lr": 0.5}),
        ("stdwi", {"lr": -1}),
        ("stdwi", {"decay": -1}),
        ("stdwi", {"decay": 100}),
    ],
)
def test_bad_options_are_named(name, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        create(name, **options)
