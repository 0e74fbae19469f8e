"""How the layers of a phase share a GPU, and what that asks of it."""

import runpy
from pathlib import Path

import pytest
import torch
from rule_cases import angles

from torchsal import SAL, Reciprocal, RectPSP, TriangularWindow, convert
from torchsal.engine import simulate
from torchsal.hardware import simulated
from torchsal.hardware.simulated import SimulationSettings
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal import layers as chips
from torchsal.rules.sal.jobs import Job, Options
from torchsal.rules.sal.phase import Goal

OPTIONS = Options(SimulationSettings(2, RectPSP(), TriangularWindow(), None))


@pytest.fixture
def batches(monkeypatch):
    """The number of tiles in each simulation."""

    def counted(network, *args, **options):
        sizes.append(network.batch)
        return simulate(network, *args, **options)

    sizes = []
    monkeypatch.setattr(simulated, "simulate", counted)
    return sizes


def nearly_aligned(*shape):
    layer = Reciprocal(*shape)
    weight = layer.weight.detach()
    layer.feedback.copy_(weight + 0.3 * weight.std() * torch.randn_like(weight))
    return layer


def phase(layers, steps):
    goals = [Goal(each, expected_gap=0.3) for each in steps]
    jobs = {str(at): Job(x, goals[at], False, at, {}) for at, x in enumerate(layers)}
    with torch.no_grad():
        return list(chips.run_phase(jobs, OPTIONS, Ranks()).values())


@pytest.mark.parametrize("by_optimizer", [False, True])
def test_a_later_phase_of_resnet18_takes_500_launches_and_two_reads(by_optimizer, batches):
    if not pytest.importorskip("triton").knobs.runtime.interpret:
        pytest.skip("The stand-in counts the interpreter's launches.")
    benchmark = runpy.run_path(Path(__file__).parents[3] / "benchmarks" / "launches.py")
    model = convert(benchmark["resnet"]())
    with benchmark["counting"]() as meter:
        card = meter.card
        optimizer = torch.optim.SGD(model.to(card.device).parameters(), lr=0)
        rule = SAL(backend="triton", every=1).attach(model, optimizer)
        for _ in range(2):
            card.reset()
            (optimizer if by_optimizer else rule).step()
        assert card.launches + card.uploads <= 500
        assert card.waits + card.late_reads <= 2
    assert len(batches) == 1
    assert batches[0] > 1400


def test_many_batches_and_blocks_come_back_in_one_read(card, batches, monkeypatch):
    monkeypatch.setitem(chips._GPU_BATCH_TILES, "torch", 2)
    layers = [nearly_aligned(*shape).to(card.device) for shape in [(30, 20), (60, 500), (9, 70)]]
    before = angles(layers)
    card.reset()
    results = phase(layers, [8192] * 3)
    assert (card.waits, batches) == (1, [1, 2, 2, 1])
    for layer, result, angle in zip(layers, results, before, strict=True):
        layer.feedback.copy_(result.feedback.view_as(layer.feedback))
        assert result.peak == layer.feedback.abs().max().item()
        assert angles(layer)[0] < angle
        assert torch.tensor(result.gap).atan().rad2deg() == pytest.approx(angles(layer)[0], abs=2.5)


@pytest.mark.parametrize(("longest", "expected"), [(128, [4]), (1024, [2, 1, 1])])
def test_on_torch_a_slow_layer_holds_up_few_others(longest, expected, card, batches, monkeypatch):
    monkeypatch.setattr(chips, "_BATCH_TILES", 1)
    phase([nearly_aligned(8, 8).to(card.device) for _ in range(4)], [64, 64, longest, 64])
    assert batches == expected


def test_a_weight_of_zeros_that_no_gap_has_suggested_gets_a_b_of_zeros():
    layers = [nearly_aligned(30, 20) for _ in range(2)]
    torch.nn.init.zeros_(layers[0].weight)
    zero, other = phase(layers, [4096] * 2)
    assert (zero.gap, zero.peak, zero.feedback.any(), zero.warning) == (0, 0, False, "")
    assert 0.15 < other.gap < 0.3
