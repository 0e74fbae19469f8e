"""The calibrated and the local rule: the choice between them, and what reaches B under each."""

import copy

import pytest
import torch
from torch import nn

from torchsal import SAL, Reciprocal, Substrate, align, alignment
from torchsal.hardware.simulated import SimulatedChip
from torchsal.rules.sal.estimator import GapEstimate, sum_and_difference
from torchsal.rules.sal.response import strength
from torchsal.rules.sal.weight_probe import WeightProbe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def angle(layer):
    return alignment(layer)["layer"].angle


def test_calibrated_b_is_a_function_of_the_spikes_and_the_probe(monkeypatch):
    """With both played back, a model with another W gets the same B at the same steps."""
    channels = [(SimulatedChip, "measure_g")]
    channels += [(WeightProbe, name) for name in ("strength", "summed_input", "movement")]
    first, second = (nn.Sequential(Reciprocal(70, 20), Reciprocal(20, 150)) for _ in range(2))
    for own, other in zip(first, second, strict=True):
        other.feedback.copy_(own.feedback)
    tape, phases = [], []
    for model in first, second:
        with monkeypatch.context() as patch:
            for owner, name in channels:
                real = getattr(owner, name)

                def channel(*arguments, real=real, name=name, records=model is first):
                    if records:
                        tape.append((name, real(*arguments)))
                    asked, answer = tape[-1] if records else tape.pop(0)
                    assert asked == name
                    return copy.deepcopy(answer)

                patch.setattr(owner, name, channel)
            optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
            rule = SAL(seed=0).attach(model, optimizer)
            for _ in range(101):
                optimizer.zero_grad()
                model(torch.randn(8, 70, requires_grad=True)).sin().sum().backward()
                optimizer.step()
            phases.append(rule.phases)
        if model is first:
            assert {name for name, _ in tape} == {name for _, name in channels}
    assert phases[0] == phases[1] > 1
    for own, other in zip(first, second, strict=True):
        assert torch.equal(own.feedback, other.feedback)
        assert angle(own) < 30 < 60 < angle(other)


@pytest.mark.parametrize(
    ("local", "substrate", "ran_locally"),
    [
        (None, Substrate(), False),
        (None, Substrate(synapse=0.2), True),
        (True, Substrate(), True),
        (False, Substrate(synapse=0.2), False),
    ],
    ids=str,
)
def test_local_chooses_the_rule_and_the_repr_names_it(
    local, substrate, ran_locally, monkeypatch, device
):
    probes, real = [], WeightProbe.strength
    monkeypatch.setattr(WeightProbe, "strength", lambda *x: probes.append(x) or real(*x))
    layer, rule = substrate.apply(Reciprocal(30, 20)).to(device), SAL(local=local, steps=300_000)
    assert f"local={local}" in repr(rule)
    assert f"local={ran_locally}" in repr(rule.attach(layer))
    rule.step()
    rule.remove()
    assert f"local={ran_locally}" in repr(rule)
    assert bool(probes) != ran_locally
    assert angle(layer) < 8


def test_a_model_that_is_partly_on_a_chip_says_so_until_it_leaves_it():
    layers = [Reciprocal(8, 8), Substrate(offset=0.2).apply(Reciprocal(8, 8))]
    rule = SAL(steps=50_000).attach(layers)
    rule.step()
    assert "local='some layers'" in repr(rule)
    Substrate().apply(layers)
    rule.step()
    assert "local=False" in repr(rule)


def test_the_local_rule_on_ideal_hardware_is_that_on_a_nearly_ideal_chip():
    ideal = Reciprocal(30, 20)
    placed = Substrate(offset=1e-12).apply(copy.deepcopy(ideal))
    align(ideal, steps=100_000, seed=0, local=True)
    align(placed, steps=100_000, seed=0)
    assert torch.equal(ideal.feedback, placed.feedback)


@pytest.mark.parametrize("shape", [(64, 32), (10, 150)], ids=str)
@pytest.mark.parametrize(
    ("fields", "limit"),
    [
        ({"gain": 0.3, "synapse": 0.3, "offset": 0.3, "update": 0.3}, 6),
        ({"synapse": 0.3, "bits": 5}, 13),
        ({"synapse": 0.3, "neuron": "lif"}, 9),
    ],
    ids=str,
)
def test_the_calibrated_rule_finds_the_effective_w_of_a_chip(shape, fields, limit, device):
    layer = Substrate(**fields).apply(Reciprocal(*shape)).to(device)
    align(layer, steps=400_000, local=False)
    assert angle(layer) < limit  # A copy of the numbers is at over 20°.
    assert layer.feedback.unique().numel() < 2 ** fields.get("bits", 32)


def test_the_calibrated_rule_warns_that_it_trusts_uneven_sensors():
    layer = Substrate(sensor=0.3).apply(Reciprocal(30, 20))
    with pytest.warns(UserWarning, match="uneven sensors"):
        align(layer, local=False)
    assert angle(layer) > 30


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="local must be True, False or None"):
        SAL(local="yes")
    with pytest.raises(ValueError, match="cannot honour gain=3"):
        align(Reciprocal(3, 3), local=True, gain=3)


def test_the_estimator_finds_the_share_that_leaves_the_least_error():
    gap, noise = torch.randn(100_000), 2 * torch.randn(2, 100_000)
    both, difference = sum_and_difference(*(gap / 2 + noise))
    estimate = GapEstimate.from_halves(*(float(x.square().mean()) for x in (both, difference)))
    shares = torch.linspace(0, 1, 101)
    left = (gap - shares[:, None] * both).square().mean(1)
    assert estimate.best_share == pytest.approx(float(shares[left.argmin()]), abs=0.02)
    assert estimate.left_after(estimate.best_share) == pytest.approx(float(left.min()), abs=0.15)
    assert estimate.noise == pytest.approx(8, rel=0.02)


def test_the_power_iteration_finds_the_largest_singular_value(device):
    tiles = torch.randn(5, 20, 30).to(device) + torch.randn(5, 20, 1).to(device) * torch.randn(
        5, 1, 30
    ).to(device)
    exact = torch.linalg.matrix_norm(tiles, ord=2)
    found = strength(tiles.clone())
    # The result is rounded to the nearest step of 4.4%.
    torch.testing.assert_close(found, exact, rtol=0.01 + 0.022, atol=0)


@pytest.mark.parametrize("local", [False, True])
def test_a_layer_of_many_tiles_gets_the_same_b_on_any_number_of_threads(local, threads):
    """Torch splits a sum over more than 32,768 entries among its threads."""
    layers = [Substrate(synapse=0.2, sensor=0.2 * local).apply(Reciprocal(250, 150))]
    layers.append(copy.deepcopy(layers[0]))
    for count, layer in zip((1, 3), layers, strict=True):
        threads(count)
        align(layer, steps=90_000, seed=0, local=local)
    assert torch.equal(layers[0].feedback, layers[1].feedback)
    assert angle(layers[0]) < 45
