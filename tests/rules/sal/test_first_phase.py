"""A layer's first phase reaches the tolerance on weights like pretrained ones, or says so."""

import copy

import pytest
import torch
from rule_cases import angles

import torchsal
from torchsal import SAL, Reciprocal, align
from torchsal.hardware import simulated
from torchsal.rules.sal import layers as chips

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def with_outliers(weight, *sizes):
    weight.view(-1)[torch.randperm(weight.numel())[: len(sizes)]] = torch.tensor(sizes)
    return weight


WEIGHTS = {
    "one outlier": lambda *shape: with_outliers(torch.randn(shape), 175.0),
    "outliers of all sizes": lambda *shape: with_outliers(torch.randn(shape), 300.0, -60, 50, 15),
    "strong outputs": lambda o, i: torch.randn(o, i) * (2 * torch.randn(o, 1)).exp(),
    "strong inputs": lambda o, i: torch.randn(o, i) * (2 * torch.randn(i)).exp(),
    "heavy tails": lambda *shape: torch.randn(shape) / torch.randn(shape),
    "identity": torch.eye,
}


def layer_with(weight):
    layer = Reciprocal(*weight.shape[::-1])
    layer.weight.data.copy_(weight)
    return layer


@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_first_phase_reaches_the_tolerance(kind, device):
    layers = [
        layer_with(WEIGHTS[kind](*shape)).to(device) for shape in [(130, 250), (64, 128), (8, 384)]
    ]
    layers[1].feedback.zero_()
    SAL().attach(layers).step()
    assert max(angles(layers)) < 15


def test_an_outlier_costs_few_more_steps_than_ordinary_weights(device):
    draws = [torch.randn, WEIGHTS["one outlier"]] * 3  # One pair's ratio is 1.45 ± 0.3.
    (rule := SAL().attach([layer_with(draw(250, 250)).to(device) for draw in draws])).step()
    steps = list(rule.steps_spent.values())
    assert sum(steps[1::2]) < 2 * sum(steps[::2])  # At the gain that it allows, 80 times.


@pytest.mark.parametrize("shape", [(8, 1536), (1536, 8), (1, 1536)], ids=str)
def test_the_narrow_layers_of_an_adapter_reach_it_after_their_first_adam_step(shape, device):
    layer = layer_with(1e-5 * torch.randn(shape).sign()).to(device)
    SAL().attach(layer).step()
    assert angles(layer)[0] < 15


def test_a_tight_tolerance_is_reached_too(device):
    layer = layer_with(WEIGHTS["one outlier"](100, 128)).to(device)
    SAL(tolerance=5).attach(layer).step()
    assert angles(layer)[0] < 5


def test_one_long_align_does_as_well_as_several_short_ones(device):
    once = layer_with(WEIGHTS["one outlier"](250, 250)).to(device)
    often = copy.deepcopy(once)
    align(once, steps=100_000)
    for _ in range(5):
        align(often, steps=20_000)
    assert angles(once)[0] < min(1.05 * angles(often)[0], 15)


def test_steps_are_a_cap_and_the_default_of_align_is_not(device):
    layer = Reciprocal(8, 128 * 40).to(device)  # Its tiles take 40 turns.
    (rule := SAL(steps=80_000).attach(layer)).step()
    assert rule.steps_spent == {"layer": 80_000}
    assert angles(layer)[0] > 25
    layer.reset_feedback()
    align(layer)
    assert angles(layer)[0] < 15


@pytest.mark.parametrize("options", [{"steps": 4000, "tolerance": 15}, {"tolerance": 0.1}], ids=str)
def test_one_warning_names_the_layers_that_miss_the_tolerance(options, device):
    layers = {
        "wide": Reciprocal(100, 60).to(device),
        "empty": layer_with(torch.zeros(4, 4)).to(device),
    }
    rule = SAL(**options).attach(layers)
    with pytest.warns(UserWarning, match=r"within the tolerance .* 'wide' \(about") as caught:
        [rule.step() for _ in range(2)]
    assert len(caught) == 1
    assert "empty" not in str(caught[0].message)


def test_a_b_that_is_already_aligned_costs_little(device):
    layer, spent = Reciprocal(500, 500).to(device), []
    for _ in range(2):
        (rule := SAL().attach(layer)).step()
        rule.remove()
        spent.append(rule.steps_spent["layer"])
    assert spent[1] < spent[0] / 4
    assert angles(layer)[0] < 15


@pytest.mark.parametrize(
    "make",
    [
        lambda: Reciprocal(70, 700),
        lambda: Reciprocal(700, 200, dtype=torch.float64),
        lambda: torchsal.ReciprocalConv2d(72, 330, 3, groups=3).to(
            memory_format=torch.channels_last
        ),
    ],
)
def test_a_large_layer_is_aligned_in_blocks(make, monkeypatch, device):
    def counted(network, *args, **options):
        sizes.append(network.batch)
        return simulate(network, *args, **options)

    sizes, simulate, layer = [], simulated.simulate, make().to(device)
    monkeypatch.setattr(chips, "_BATCH_TILES", 4)
    monkeypatch.setattr(chips, "_GPU_BATCH_TILES", {"torch": 4, "triton": 4})
    monkeypatch.setattr(simulated, "simulate", counted)
    (rule := SAL(variation=0.1).attach(layer)).step()
    assert max(sizes) <= 4
    assert angles(layer)[0] < 15
    suggested = torch.tensor(rule.records["layer"].state["mark"]["gap"]).atan().rad2deg().item()
    assert suggested == pytest.approx(angles(layer)[0], abs=1.5)


def test_blocks_share_a_fixed_budget_as_the_tiles_of_their_layer_do(monkeypatch):
    whole = Reciprocal(1024, 64)
    in_blocks = copy.deepcopy(whole)
    align(whole, steps=50_000)
    monkeypatch.setattr(chips, "_BATCH_TILES", 2)
    align(in_blocks, steps=50_000)
    assert angles(in_blocks)[0] == pytest.approx(angles(whole)[0], abs=1)


@pytest.mark.parametrize("options", [{}, {"every": 25}], ids=str)
def test_a_weight_that_starts_at_zero_has_its_first_phase_once_it_has_grown(options, device):
    layer = Reciprocal(64, 100).to(device)
    torch.nn.init.zeros_(layer.weight)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    SAL(tolerance=8, **options).attach(layer, optimizer)
    optimizer.step()
    assert not layer.feedback.any()
    torch.nn.init.normal_(layer.weight, std=0.01)
    for _ in range(25):
        optimizer.step()
    assert angles(layer)[0] < 8
