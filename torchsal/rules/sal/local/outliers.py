"""Measure the size of W with its outliers, which G hides at the gain that suits the other weights.

A very strong synapse decides its receiver's next spike, however much stronger it gets. So do many
strong synapses onto one neuron. G then shows neither their size nor their gap, although they can
hold most of W. They give themselves away when the gain is lowered, since their G does not fall.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.sensors import SIGNIFICANCE, Signal

# The gain is halved at least this often, since the strongest outliers show only then. No lower gain
# is worked with, because each halving makes all other weights take four times the steps.
_HALVINGS, _MOST_HALVINGS = 3, 7
# The search needs enough synapses to know the noise, and leaves most of the steps for learning.
_FEWEST_SYNAPSES, _FEWEST_RUNS_LEFT = 64, 10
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


def measure_weight(bench: Bench, gain: float, steps: int) -> Measured:
    """Measure G at B = 0, at the highest gain up to this one that hides little of W.

    The result's ``power`` is 0 if noise hides W altogether. If no workable gain shows the outliers,
    that is noted among the bench's faults.
    """
    first = bench.measure(bench.zeros, gain, steps)
    if first.power * math.sqrt(first.synapses) <= 2 * SIGNIFICANCE * first.noise:
        return Measured(first, gain, 0.0)
    # For each gain, the largest sum of G² onto each neuron so far, as it would be at the first.
    signals, inputs = [first], [(first.g**2).sum(2)]
    outlying = np.zeros(inputs[0].shape, bool)
    can_search = bench.state.search.outcome == "found" and first.synapses >= _FEWEST_SYNAPSES
    for halvings in range(1, _MOST_HALVINGS + 1):
        if not can_search or bench.chip.left < _FEWEST_RUNS_LEFT * 2 * steps:
            break
        bench.settle(bench.zeros, gain / 2**halvings)
        signals.append(bench.measure(bench.zeros, gain / 2**halvings, 2 * steps))
        together, single = _clear_inputs(signals[-1], bench.state.sensors.error)
        clear = np.maximum(together, single)
        outlying |= (single > 0) & (halvings >= _HALVINGS)
        inputs.append(np.maximum(inputs[-1], 4**halvings * clear))
        can_search = halvings < _HALVINGS or bool(clear.any())
    outlying |= inputs[-1] > _OUTLYING * inputs[0]
    powers = [first.power + float((x - inputs[0])[outlying].sum()) / first.synapses for x in inputs]
    workable = powers[: _HALVINGS + 1]
    if workable[-1] < _LEAST_VISIBLE * powers[-1]:
        bench.faults["outliers"] = (
            "a few of its weights are so much stronger than the rest that no gain suits both, so B "
            "may stay far from W"
        )
    best = next(at for at, power in enumerate(workable) if power >= _VISIBLE * workable[-1])
    return Measured(signals[best], gain / 2**best, powers[-1] / 4**best)


def _clear_inputs(signal: Signal, baseline_error: float) -> tuple[np.ndarray, np.ndarray]:
    """Sum G² over the synapses onto each neuron, as far as it stands out from the noise.

    The first result judges them all together, and the second each by itself. Both use a tail bound
    on squared Gaussians, which is set so that noise rarely passes it anywhere in a layer.
    """
    noise, counts = signal.noise + baseline_error, signal.valid.sum(2)
    rarity = math.log(signal.synapses / _FALSE_ALARMS)
    squares = (signal.g**2 - noise) * signal.valid
    together = squares.sum(2)
    single = (squares * (squares > 2 * rarity * noise)).sum(2)
    return together * (together > 2 * noise * (np.sqrt(counts * rarity) + rarity)), single
