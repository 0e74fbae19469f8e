"""Each layer's gap W − B as its tiles' spikes show it, with the slope of G known from theory."""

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
_CROWDING, _FLATTEST = 0.02, 0.55
# The strongest directions are not flattened. A step that relied on more than this would overshoot.
_FLATTEST_STEP = 0.9


class Gap(NamedTuple):
    """One measurement, with a value for each layer, in units of the simulated weights.

    Attributes:
        estimate: The mean squares of the gap and of the noise.
        unit: The factor that turns the sum of both runs' G into W − B plus noise.
        largest_share: How much of that one step may close at most.
        feedback: The mean of B².
        overlap: The mean of B times the measured gap.
    """

    estimate: GapEstimate
    unit: np.ndarray
    largest_share: np.ndarray
    feedback: np.ndarray
    overlap: np.ndarray

    def with_prior(self, expected: np.ndarray, synapses: np.ndarray) -> "Gap":
        """Combine the measured signal with the ``expected`` |W − B| / |B|.

        A small layer has too few synapses to measure a small gap in one update. So the two values
        are averaged, each weighted by its precision. The measurement stands alone if nothing is
        expected, which is written as infinity, or if it is far larger than expected.
        """
        signal, noise = self.estimate
        has_prior = np.isfinite(expected)
        prior = np.where(has_prior, expected, 0) ** 2 * self.feedback
        variance = np.maximum(4 * noise * (noise + prior) / synapses, 1e-60)
        prior_variance, surprise = (_PRIOR_ERROR * prior) ** 2, signal - prior
        has_prior &= surprise < _SIGNIFICANCE * np.sqrt(variance + prior_variance)
        combined = prior + surprise * prior_variance / (prior_variance + variance)
        alone = np.maximum(signal, _UNMEASURABLE * np.sqrt(variance))
        signal = np.maximum(np.where(has_prior, combined, alone), 0)
        return self._replace(estimate=GapEstimate(signal, noise))

    def relative_gap_after(self, share: np.ndarray) -> np.ndarray:
        """Return |W − B| / |B| as it will be once this share of the measured gap is closed."""
        size = self.feedback + 2 * share * self.overlap + share**2 * sum(self.estimate)
        return np.sqrt(self.estimate.left_after(share, _NONLINEARITY) / np.maximum(size, 1e-30))


def gap_terms(tiling: Tiling, g: Tensor, feedback: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Return the sum of two runs' G, and the four numbers of each tile that ``gap_of`` needs."""
    both, difference = map(tiling.cleared, sum_and_difference(*g.unbind(1)))
    terms = [norms(both), norms(difference), norms(feedback)]
    return both, [*terms, torch.mul(both, feedback, out=difference).sum((1, 2))]


def gap_of(tiling: Tiling, terms: np.ndarray, slope: float) -> Gap:
    """Turn :func:`gap_terms` into each layer's gap. ``slope`` is G's for a lone pair of neurons."""
    both, difference, feedback = tiling.mean(terms[:3] ** 2)
    flattening = np.maximum(1 - _CROWDING * tiling.fan_ins * feedback, _FLATTEST)
    # G is that of the synapses that reach a tile's rows. Those are B's only if it is transposed.
    unit = np.where(tiling.transposed, 0.5, -0.5) / (slope * flattening)
    estimate = GapEstimate.from_halves(both * unit**2, difference * unit**2)
    largest_share = np.minimum(flattening / _FLATTEST_STEP, 1)
    return Gap(estimate, unit, largest_share, feedback, tiling.mean(terms[3]) * unit)
