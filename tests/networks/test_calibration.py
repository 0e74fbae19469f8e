"""Samplers and microcircuits on uneven sensors, and the warning for weights at their limit."""

import copy
import io

import pytest
import torch
from torch.testing import assert_close

from torchsal import Microcircuit, SamplingNetwork, Substrate, WakeSleep, alignment, kl_divergence
from torchsal.hardware.simulated import MutedChip, SimulationSettings
from torchsal.neuron import ExpWindow, RectPSP
from torchsal.rules.sal.sensors import sensor_factors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNEVEN = Substrate(gain=0.3, synapse=0.3, sensor=0.3, offset=0.5)


def learner(substrate=UNEVEN, **options):
    torch.manual_seed(0)
    target = SamplingNetwork(4, spread=0.6).boltzmann()
    network = SamplingNetwork(4, 10, substrate=substrate)
    options = {"lr": 0.1, "sal_lr": 0.2, "steps": 10_000, "limit": 4} | options
    return WakeSleep(network, target=target, **options), target


@pytest.mark.parametrize("is_recurrent", [False, True])
@pytest.mark.parametrize(("backend", "neuron"), [("numba", "lif"), ("torch", "glm")])
def test_a_baseline_finds_each_sensors_factor(is_recurrent, backend, neuron):
    substrate = Substrate(sensor=0.4, offset=0.5, neuron=neuron)
    placement = SamplingNetwork(9, substrate=substrate).placement
    chip = MutedChip(
        placement, SimulationSettings(3, RectPSP(), ExpWindow(), backend), is_recurrent
    )
    (found,) = sensor_factors([chip], {}).values()
    others = ~torch.eye(9, dtype=torch.bool)  # A neuron's spikes are not independent of its own.
    assert_close(found[:, others], placement.sensors().flip(0)[:, others], atol=0, rtol=0.01)


@pytest.mark.parametrize(
    "rule", ["sal", *(pytest.param(x, marks=pytest.mark.slow) for x in ("none", "kp"))]
)
def test_every_rule_fits_on_uneven_sensors(rule):
    trained, target = learner(rule=rule)
    trained.step(600)
    assert kl_divergence(trained.network.distribution(2_000_000), target) < 0.005


def test_raw_readings_drive_the_weights_to_their_limit_with_one_warning():
    trained, target = learner(calibrate=False, limit=2)
    with pytest.warns(UserWarning, match="sit at their limit.*calibrate=True"):
        trained.step(1000)
    trained.step()
    assert kl_divergence(trained.network.distribution(500_000), target) > 0.03


def test_even_sensors_are_not_calibrated():
    learners = [learner(Substrate(gain=0.3), calibrate=each)[0] for each in (True, False)]
    for each in learners:
        each.step(3)
    assert_close(*(each.state_dict() for each in learners), atol=0, rtol=0)


def test_the_calibration_is_saved_and_a_state_without_it_calibrates(monkeypatch):
    runs, count_pairs = [], MutedChip.count_pairs
    monkeypatch.setattr(MutedChip, "count_pairs", lambda *x: runs.append(1) or count_pairs(*x))
    first = learner()[0]
    first.step(2)
    torch.save(first.state_dict(), stream := io.BytesIO())
    saved = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    older = {key: each for key, each in saved.items() if not key.startswith("sensors.")}
    first.step(2)
    for state, calibrations in (saved, 1), (older, 2):
        other = learner()[0]
        other.load_state_dict(copy.deepcopy(state))
        other.step(2)
        assert len(runs) == calibrations
        assert other.state_dict().keys() == saved.keys()
    Substrate(sensor=0.3, seed=1).apply(first.network)
    first.step()
    assert len(runs) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("calibrate", "low", "high"), [(True, 0, 15), (False, 30, 180)])
def test_a_circuit_needs_its_calibration_to_align_on_uneven_sensors(calibrate, low, high):
    circuit = Microcircuit([2, 4, 3], sal_lr=0.002, calibrate=calibrate, substrate=UNEVEN)
    circuit.align(torch.zeros(100, 2))
    assert low < alignment(circuit)["layers.1"].angle < high
    assert any(key.startswith("sensors.") for key in circuit.state_dict()) == calibrate
