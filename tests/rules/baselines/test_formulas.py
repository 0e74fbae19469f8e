"""The rules without spikes, each against its formula."""

import copy
import math

import pytest
import torch
from rule_cases import angles, cheap, layer_with, sgd, small_model, train

import torchsal
from torchsal.rules import create


def test_bp_trains_like_the_stock_model(device):
    model = small_model().to(device)
    stock, optimizer = torchsal.revert(copy.deepcopy(model)), sgd(model)
    torchsal.BP().attach(model, optimizer)
    train(model, optimizer, 5)
    train(stock, sgd(stock), 5)
    torch.testing.assert_close(list(model.parameters()), list(stock.parameters()))


def test_scfa_keeps_the_first_sizes_through_a_zero_weight(device):
    layer = torchsal.Reciprocal(5, 4).to(device)
    sizes, rule = layer.feedback.abs(), torchsal.SCFA().attach(layer)
    for weight in torch.zeros(4, 5, device=device), torch.randn(4, 5).to(device):
        layer.weight.data = weight
        rule.step()
        assert torch.equal(layer.feedback, weight.sign() * sizes)


def test_usf_has_the_signs_of_w_and_the_spread_of_a_fresh_layer(device):
    layer = torchsal.ReciprocalConv2d(20, 100, 3).to(device)
    spread = layer.weight.std().item()
    layer.weight.data *= 7
    torchsal.USF().attach(layer).step()
    torch.testing.assert_close(layer.feedback, spread * layer.weight.sign(), rtol=0.015, atol=0)


def test_brsf_redraws_the_sizes_and_keeps_the_signs(device):
    layer = torchsal.Reciprocal(100, 100).to(device)
    rule, sizes = torchsal.BRSF().attach(layer), [layer.weight.abs().flatten()]
    for _ in range(2):
        rule.step()
        assert torch.equal(layer.feedback.sign(), layer.weight.sign())
        assert layer.feedback.abs().mean().item() == pytest.approx(0.05, abs=0.001)
        sizes.append(layer.feedback.abs().flatten())
    assert torch.stack(sizes).corrcoef().triu(1).abs().max() < 0.04


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.stand_in("cuda")
def test_kp_shrinks_the_gap_by_its_decay_whatever_w_does(every, device):
    model = small_model().to(device)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    torchsal.KP(decay=0.1, every=every).attach(model, optimizer)
    model[2].weight.data += 1  # as by loading a checkpoint: not a step, so B must not follow
    gap = model[2].weight - model[2].feedback
    train(model, optimizer, 7)
    torch.testing.assert_close(
        model[2].weight - model[2].feedback, gap * 0.9 ** math.ceil(7 / every)
    )


def test_kp_shrinks_tied_weights_once_and_frozen_ones_never(device):
    first, tied, frozen = (torchsal.Reciprocal(3, 3).to(device) for _ in range(3))
    tied.weight = first.weight
    before = first.weight.clone(), frozen.requires_grad_(False).weight.clone()
    torchsal.KP(decay=0.5).attach([first, tied, frozen]).step()
    torch.testing.assert_close((first.weight, frozen.weight), (before[0] / 2, before[1]))


@pytest.mark.parametrize("name", ["kp", "weight_mirror", "sal_paper", "sal"])
def test_variation_is_a_fixed_factor_on_each_synapse(name, device):
    def change(variation, weight_seed):
        torch.manual_seed(weight_seed)
        layer = torchsal.Reciprocal(100, 60).to(device)
        options = {"kp": {"decay": 0}, "sal_paper": {"updates": 1}, "sal": {"steps": 1000}}
        rule = cheap(name, variation=variation, seed=3, **options.get(name, {})).attach(layer)
        before = layer.feedback.clone()
        layer.weight.data += 0.01
        rule.step()
        return layer.feedback - before

    plain = [change(0, seed) for seed in (0, 1)]
    moved = (plain[0].abs() > 1e-4) & (plain[1].abs() > 1e-4)
    spread = 0.1 if name == "sal" else 0.4  # above that, calibrated SAL takes smaller steps
    first, second = ((change(spread, seed) / plain[seed])[moved] for seed in (0, 1))
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)
    assert first.mean().item() == pytest.approx(1, abs=spread / 20)
    assert first.std().item() == pytest.approx(spread, rel=0.075)


def test_the_mirror_finds_w_as_well_as_its_samples_allow(device):
    layers = [
        layer_with(torch.randn(30, 50)).to(device),
        torchsal.ReciprocalConv1d(20, 40, 5, groups=2).to(device),
    ]
    rule = torchsal.WeightMirror(samples=500).attach(layers)
    for _ in range(10):
        rule.step()
    # A covariance from n samples of 50 inputs is off by √(51 / n) of W.
    assert angles(layers) == pytest.approx(
        [math.degrees(math.atan((51 / 5000) ** 0.5))] * 2, rel=0.1
    )


def test_rules_are_found_by_name_in_any_case():
    assert type(create("WeightMirror")) is type(create("WEIGHT_mirror")) is torchsal.WeightMirror
    with pytest.raises(ValueError, match=r"Unknown rule 'sall'.*sal_paper"):
        create("sall")
