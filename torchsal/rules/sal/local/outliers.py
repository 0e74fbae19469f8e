"""Measure the size of W with its outliers, which G hides at the gain that suits the other weights.

A very strong synapse decides its receiver's next spike, however much stronger it gets. So do many
strong synapses onto one neuron. G then shows neither their size nor their gap, although they can
hold most of W. They give themselves away when the gain is lowered, since their G does not fall.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.homeostasis import Homeostasis
from torchsal.rules.sal.sensors import SIGNIFICANCE, Signal

# Outliers are looked for after this many halvings of the gain. No lower gain is worked with, since
# each halving makes all other weights take four times the steps. Their size may need more halvings.
_HALVINGS, _MOST_HALVINGS = 3, 7
# The search needs enough synapses to know the noise, and leaves most of the steps for learning.
_FEWEST_SYNAPSES, _FEWEST_RUNS_LEFT = 64, 24
# Runs of this length show a single synapse that saturates.
_RUN_REFRACTORY_TIMES = 1024
# A neuron has outliers if a lower gain shows this many times the square of its weights, or if
# a single one of them still stands out at the lowest gain that is worked with.
_OUTLYING = 16.0
# A gain will do if it shows this share of W's square. The rest shows as B grows toward it, unless
# even the lowest gain shows less than the second share.
_VISIBLE, _LEAST_VISIBLE = 0.8, 0.45
_FALSE_ALARMS = 1e-3


class Measured(NamedTuple):
    """G at B = 0, its gain, and the mean square that it would have with no noise or saturation."""

    signal: Signal
    gain: float
    power: float


class _Look(NamedTuple):
    """G at B = 0 under one gain.

    Attributes:
        signal: G itself.
        neurons: The biases that suit this gain.
        inputs: The sum of G² over the synapses onto each neuron, where it stands out from noise.
        has_single: Whether one of a neuron's synapses stands out by itself.
    """

    signal: Signal
    neurons: Homeostasis
    inputs: np.ndarray
    has_single: np.ndarray


def measure_weight(bench: Bench, gain: float, steps: int) -> Measured:
    """Measure G at B = 0, at the highest gain up to this one that hides little of W.

    The result's ``power`` is 0 if noise hides W altogether. If no workable gain shows the outliers,
    that is noted among the bench's faults.
    """
    first = bench.measure(bench.zeros, gain, steps)
    if first.power * math.sqrt(first.synapses) <= 2 * SIGNIFICANCE * first.noise:
        return Measured(first, gain, 0.0)
    inputs = (first.g**2).sum(2)
    looks = [_Look(first, bench.state.neurons, inputs, np.zeros(inputs.shape, bool))]
    if bench.state.search.outcome == "found" and first.synapses >= _FEWEST_SYNAPSES:
        looks += _lower_looks(bench, gain)
    # For each gain, the largest input that each neuron has shown so far, in the unit of the first.
    shown = np.maximum.accumulate([4**halvings * x.inputs for halvings, x in enumerate(looks)])
    outlying = shown[-1] > _OUTLYING * inputs
    for look in looks[_HALVINGS:]:
        outlying |= look.has_single
    powers = first.power + (shown - inputs)[:, outlying].sum(1) / first.synapses
    workable = powers[: _HALVINGS + 1]
    if workable[-1] < _LEAST_VISIBLE * powers[-1]:
        bench.faults["outliers"] = (
            "a few of its weights are so much stronger than the rest that no gain suits both, so B "
            "may stay far from W"
        )
    best = int(np.argmax(workable >= _VISIBLE * workable[-1]))
    bench.state.neurons = looks[best].neurons
    return Measured(looks[best].signal, gain / 2**best, float(powers[-1]) / 4**best)


def _lower_looks(bench: Bench, gain: float) -> list[_Look]:
    """Halve the gain until nothing stands out. Return nothing if there is no sign of outliers."""
    steps = _RUN_REFRACTORY_TIMES * bench.tau_ref
    if bench.chip.left < _FEWEST_RUNS_LEFT * steps:
        return []
    lowest = _look(bench, gain / 2**_HALVINGS, steps)
    if not lowest.inputs.any():
        return []
    looks = [*(_look(bench, gain / 2**each, steps) for each in range(1, _HALVINGS)), lowest]
    while looks[-1].inputs.any() and len(looks) < _MOST_HALVINGS:
        looks.append(_look(bench, gain / 2 ** (len(looks) + 1), steps))
    return looks


def _look(bench: Bench, gain: float, steps: int) -> _Look:
    """Measure G at a lower gain, and leave the bench's biases as they were.

    What stands out is judged by a tail bound on squared Gaussians, which is set so that noise
    rarely passes it anywhere in a layer.
    """
    state = bench.state
    before, state.neurons = state.neurons, copy.copy(state.neurons)
    bench.settle(bench.zeros, gain)
    signal = bench.measure(bench.zeros, gain, steps)
    neurons, state.neurons = state.neurons, before

    noise, counts = signal.noise + state.sensors.error, signal.valid.sum(2)
    rarity = math.log(signal.synapses / _FALSE_ALARMS)
    squares = (signal.g**2 - noise) * signal.valid
    together = squares.sum(2)
    together *= together > 2 * noise * (np.sqrt(counts * rarity) + rarity)
    single = (squares * (squares > 2 * rarity * noise)).sum(2)
    return _Look(signal, neurons, np.maximum(together, single), single > 0)
