"""The spikes that rules report."""

import math

import numpy as np
import pytest
import torch

from torchsal import KP, RDD, SAL, STDWI, Reciprocal
from torchsal.engine.backend import load_backend
from torchsal.engine.jobs.lif import RDD_DRIVE, STDWI_DRIVE
from torchsal.rules.sal.calibrated.operating_point import BIAS


def spikes_of(rule, phases=1):
    layer = Reciprocal(30, 20)
    layer.weight.data *= 0.1
    layer.bias.data.zero_()
    rule.attach(layer)
    for _ in range(phases):
        rule.step()
    return rule.spikes


@pytest.mark.parametrize(
    ("rule", "rate"),
    [
        (lambda: SAL(steps=40_000), 0.5 / (1 + math.exp(-BIAS))),
        (lambda: SAL(steps=40_000, local=True), 0.43 / 2),
        (lambda: SAL.paper(steps=40_000), 0.5 / 10),
    ],
)
def test_sal_reports_the_spikes_that_its_rates_imply(rule, rate):
    # The local rule spends part of its steps at other rates, which the tolerance allows for.
    assert spikes_of(rule(), phases=2) == pytest.approx(2 * 40_000 * 50 * rate, rel=0.2)


def test_only_spiking_rules_have_spikes():
    assert spikes_of(RDD(steps=2000)) > 0 < spikes_of(STDWI(steps=20_000))
    assert KP().spikes == 0


@pytest.mark.parametrize("is_rdd", [True, False])
def test_both_backends_count_the_same_stimulated_spikes(is_rdd):
    fast, weight = load_backend("numba"), np.zeros((3, 16))
    stretches = [x.copy() for x in fast.stimulus(16, 400, (STDWI_DRIVE, RDD_DRIVE)[is_rdd], seed=0)]
    as_tensors = [torch.from_numpy(x[0]).double() for x in stretches]
    tallies = np.zeros((2, 1), np.int64)
    for name, drive, tally in zip(
        ("numba", "torch"), (stretches, as_tensors), tallies, strict=True
    ):
        if is_rdd:
            load_backend(name).fit_lines(weight, np.zeros((3, 16, 4)), drive, 0.01, tally)
        else:
            load_backend(name).infer_weights(weight, weight.copy(), drive, 0.01, 0.1, tally)
    assert tallies[0] == tallies[1] > 0
