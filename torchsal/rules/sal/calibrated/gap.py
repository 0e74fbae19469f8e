"""The gap W − B as each tile's spikes show it, with the slope of G known from theory.

All sizes here are in the units of the stored weights, whatever factor a synapse was simulated with.
So an outlier that had to be turned down counts as much as it does in the angle between W and B.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.hardware.tiling import Tiling, norms
from torchsal.rules.sal.estimator import GapEstimate, sum_and_difference

# A signal that exceeds the expected one by this many standard errors overrules it.
_SIGNIFICANCE = 3.0
# If nothing is expected, the signal is taken to be at least this many standard errors, so that a
# gap which is too small to measure still gets a small step.
_UNMEASURABLE = 1.5
# The relative standard error of an expected signal.
_PRIOR_ERROR = 0.4
# G is not quite linear in the gap, which leaves this share of a signal that is closed at once.
_NONLINEARITY = 0.1
# Input from the other neurons flattens a pair's response, by this for each unit of their Σ B².
_CROWDING, _FLATTEST = 0.021, 0.45
# The strongest directions are not flattened. A step that relied on more than this would overshoot.
_FLATTEST_STEP = 0.9
# Noise hardly ever takes the G of one synapse beyond this many times the rms of its tile.
_UNMISTAKABLE = 5.0
_TINY = 1e-300


class Gap(NamedTuple):
    """One measurement, with a value for each tile.

    Attributes:
        estimate: The mean squares of the gap and of the noise.
        effective_count: How many equally noisy synapses would measure those as precisely.
        unit: The factor that turns the ``signal`` of :func:`measure` into W − B plus noise.
        largest_share: How much of that one step may close at most.
        feedback: The mean of B².
        overlap: The mean of B times the measured gap.
        has_jumps: Whether any one synapse has an unmistakable gap.
    """

    estimate: GapEstimate
    effective_count: np.ndarray
    unit: np.ndarray
    largest_share: np.ndarray
    feedback: np.ndarray
    overlap: np.ndarray
    has_jumps: np.ndarray

    def with_prior(
        self, tiling: Tiling, expected: np.ndarray, pattern: np.ndarray
    ) -> tuple["Gap", np.ndarray]:
        """Combine the measured signal with what was expected, first by layer and then by tile.

        One update measures a small gap well only on many synapses. So each layer's mean signal is
        found first. Its tiles are then expected to share that in the given ``pattern``, and each
        departs from its share as far as its own measurement is precise.

        Args:
            tiling: The layers' tiles.
            expected: Each layer's |W − B| / |B|, or infinity if nothing is expected.
            pattern: For each tile, a number that its signal is expected to be proportional to.

        Returns:
            The measurement with the combined signal, and the standard error with which
            it has measured each layer's mean.
        """
        signal, noise = self.estimate
        mean, layer = tiling.average, tiling.layer_of_tile

        def in_pattern(means: np.ndarray, pattern: np.ndarray) -> np.ndarray:
            return pattern * (means / np.maximum(mean(pattern), _TINY))[layer]

        def variance(prior: np.ndarray) -> np.ndarray:
            return np.maximum(4 * noise * (noise + prior) / self.effective_count, _TINY)

        has_prior = np.isfinite(expected)
        prior = np.where(has_prior, expected, 0) ** 2 * mean(self.feedback)
        pooled = mean(variance(in_pattern(prior, pattern)) * tiling.tile_sizes) / tiling.sizes
        of_layer = _combined(mean(signal), pooled, prior, has_prior)
        prior = in_pattern(of_layer, pattern)
        of_tile = _combined(signal, variance(prior), prior, np.True_)
        return self._replace(estimate=GapEstimate(in_pattern(of_layer, of_tile), noise)), np.sqrt(
            pooled
        )

    def squares_after(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of (W − B)² and of B² once this share of the gap has been closed."""
        size = self.feedback + 2 * share * self.overlap + share**2 * sum(self.estimate)
        return self.estimate.left_after(share, _NONLINEARITY), np.maximum(size, _TINY)


def _combined(
    measured: np.ndarray, variance: np.ndarray, prior: np.ndarray, has_prior: np.ndarray | np.bool_
) -> np.ndarray:
    """Average a measured and an expected signal, each weighted by its precision.

    The measurement stands alone if nothing is expected, or if it is far larger than expected.
    """
    prior_variance, surprise = (_PRIOR_ERROR * prior) ** 2, measured - prior
    has_prior = has_prior & (surprise < _SIGNIFICANCE * np.sqrt(variance + prior_variance))
    combined = prior + surprise * prior_variance / (prior_variance + variance)
    alone = np.maximum(measured, _UNMEASURABLE * np.sqrt(variance))
    return np.maximum(np.where(has_prior, combined, alone), 0)


class Measurement(NamedTuple):
    """What two runs have shown, before it is read from the device.

    Attributes:
        signal: For each synapse, the sum of both runs' G divided by the synapse's scale.
        is_unmistakable: 1 where that is too large to be noise, and otherwise 0.
        terms: The numbers of each tile that :func:`gap_of` needs.
    """

    signal: Tensor
    is_unmistakable: Tensor
    terms: list[Tensor]


class Scales:
    """A factor for each synapse, and what follows from those for the noise of a measurement.

    A synapse that was turned down is noisier in the stored units, and so weighs more in each mean
    square than the others do.

    Attributes:
        values: The factors.
        inverse: Their reciprocals, and 0 in the empty slots.
        neuron_weights: The share of a tile's noise that is in each column, and in each row.
        unevenness: The norm of the synapses' shares. It is 1/√synapses if they are equal.
    """

    def __init__(self, tiling: Tiling, values: Tensor) -> None:
        self.values, self.inverse = values, tiling.cleared(values.reciprocal())
        shares = self.inverse.square()
        shares /= shares.sum((1, 2), keepdim=True)
        self.neuron_weights, self.unevenness = (shares.sum(1), shares.sum(2)), norms(shares)


def measure(tiling: Tiling, g: Tensor, simulated: Tensor, scales: Scales) -> Measurement:
    """Sum up two runs' G. ``simulated`` is B times the gain and the scales, and is overwritten."""
    both, difference = sum_and_difference(*g.unbind(1))
    limit = _UNMISTAKABLE * norms(tiling.cleared(both)) * tiling.synapses.rsqrt()
    is_unmistakable = both.abs().gt_(limit[:, None, None])
    noise = norms(difference.mul_(scales.inverse))
    # Each neuron's Σ B² flattens the response of its synapses.
    squares, (of_columns, of_rows) = torch.square(simulated, out=difference), scales.neuron_weights
    crowding = (squares.sum(1) * of_columns).sum(1) + (squares.sum(2) * of_rows).sum(1)
    both, feedback = both.mul_(scales.inverse), simulated.mul_(scales.inverse)
    terms = [norms(both), noise, norms(feedback), feedback.mul_(both).sum((1, 2))]
    terms += [crowding, scales.unevenness, is_unmistakable.sum((1, 2))]
    return Measurement(both, is_unmistakable, terms)


def gap_of(
    tiling: Tiling, terms: np.ndarray, slope: float, gain: np.ndarray, is_empty: np.ndarray
) -> Gap:
    """Turn the terms of :func:`measure` into each tile's gap.

    ``slope`` is that of G for a lone pair of neurons, and ``gain`` is each tile's. A tile that
    ``is_empty`` is known to have no gap.
    """
    both, difference, feedback = terms[:3] ** 2 / tiling.tile_sizes
    overlap, crowding, count = terms[3] / tiling.tile_sizes, terms[4], terms[5] ** -2
    flattening = np.maximum(1 - _CROWDING * crowding, _FLATTEST)
    # G is that of the synapses that reach a tile's rows. Those are B's only if it is transposed.
    unit = np.where(tiling.transposed, 0.5, -0.5)[tiling.layer_of_tile] / (
        slope * flattening * gain
    )
    unit[is_empty] = 0
    estimate = GapEstimate.from_halves(both * unit**2, difference * unit**2)
    largest_share = np.minimum(flattening / _FLATTEST_STEP, 1)
    feedback, overlap = feedback / gain**2, overlap * unit / gain
    return Gap(estimate, count, unit, largest_share, feedback, overlap, terms[6] > 0)
