"""The spikes that rules report."""

import numpy as np
import pytest
import torch

from torchsal import KP, RDD, SAL, STDWI, Reciprocal
from torchsal.engine import simulate
from torchsal.engine.stimulation import RDD_DRIVE, STDWI_DRIVE, load
from torchsal.hardware import simulated


def spikes_of(rule, phases=1):
    layer = Reciprocal(30, 20)
    layer.weight.data *= 0.1
    layer.bias.data.zero_()
    rule.attach(layer)
    for _ in range(phases):
        rule.step()
    return rule.spikes


@pytest.mark.parametrize(
    "rule",
    [
        lambda: SAL(steps=2000),
        lambda: SAL(steps=2000, local=True),
        lambda: SAL.paper(steps=2000),
    ],
)
@pytest.mark.filterwarnings("ignore:.*more steps")
def test_sal_reports_the_spikes_that_a_recording_shows(rule, monkeypatch):
    recorded = []

    def recording(*arguments, **options):
        activity = simulate(*arguments, **options, record=True)
        recorded.append(int(activity.spikes.sum()))
        return activity

    monkeypatch.setattr(simulated, "simulate", recording)
    # The counts come from rates in float32.
    assert spikes_of(rule(), phases=2) == pytest.approx(sum(recorded), rel=1e-5)


def test_only_spiking_rules_have_spikes():
    assert spikes_of(RDD(steps=2000)) > 0 < spikes_of(STDWI(steps=20_000))
    assert KP().spikes == 0


@pytest.mark.parametrize("is_rdd", [True, False])
def test_both_backends_count_the_same_stimulated_spikes(is_rdd):
    fast, weight = load("numba"), np.zeros((3, 16))
    stretches = [x.copy() for x in fast.stimulus(16, 400, (STDWI_DRIVE, RDD_DRIVE)[is_rdd], seed=0)]
    as_tensors = [torch.from_numpy(x[0]).double() for x in stretches]
    tallies = np.zeros((2, 1), np.int64)
    for name, drive, tally in zip(
        ("numba", "torch"), (stretches, as_tensors), tallies, strict=True
    ):
        if is_rdd:
            load(name).fit_lines(weight, np.zeros((3, 16, 4)), drive, 0.01, tally)
        else:
            load(name).infer_weights(weight, weight.copy(), drive, 0.01, 0.1, tally)
    assert tallies[0] == tallies[1] > 0
