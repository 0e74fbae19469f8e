"""Estimate the gap W − B from spikes alone, and choose how much of the estimate to trust."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.rules.sal.tiling import Tiling, norms

# Standard errors by which a measured signal must stand out from noise.
_SIGNIFICANCE = 3.0
# With nothing expected, a signal is taken to be at least this many standard errors.
_UNMEASURABLE = 1.5
# The relative error of an expected signal.
_DOUBT = 0.4
# G is not quite linear in the gap, which leaves this share of a signal that is closed at once.
_BENT = 0.1
# Input from the other neurons flattens a pair's response, by this for each unit of their Σ B².
_CROWDING, _FLATTEST = 0.02, 0.55
# The strongest directions are not flattened. A step that relied on more than this would overshoot.
_FLATTEST_STEP = 0.9


class Gap(NamedTuple):
    """One measurement of each layer, in units of the simulated weights.

    Attributes:
        unit: turns the sum of both Gs into W − B plus noise.
        largest_share: of the estimate that one step may close.
        signal, noise: the mean square of the true gap and of that noise. As measured, the first
            may be negative.
        feedback, overlap: the mean of B², and of B times the estimate.
    """

    unit: np.ndarray
    largest_share: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    feedback: np.ndarray
    overlap: np.ndarray

    def informed(self, expected: np.ndarray, synapses: np.ndarray) -> "Gap":
        """Weigh the signal against the ``expected`` |W − B| / |B|, if that is finite and plausible.

        A small layer has too few synapses to measure a small gap in one update.
        """
        is_known = np.isfinite(expected)
        prior = np.where(is_known, expected, 0) ** 2 * self.feedback
        variance = np.maximum(4 * self.noise * (self.noise + prior) / synapses, 1e-60)
        doubt, surprise = (_DOUBT * prior) ** 2, self.signal - prior
        is_known &= surprise < _SIGNIFICANCE * np.sqrt(variance + doubt)
        blend = prior + surprise * doubt / (doubt + variance)
        alone = np.maximum(self.signal, _UNMEASURABLE * np.sqrt(variance))
        return self._replace(signal=np.maximum(np.where(is_known, blend, alone), 0))

    @property
    def best_share(self) -> np.ndarray:
        """From the step r that leaves the least error, (1 − r)² · signal + r² · noise."""
        return self.largest_share * self.signal / np.maximum(self.signal + self.noise, 1e-30)

    def left_after(self, share: np.ndarray) -> np.ndarray:
        """|W − B| / |B|, once that step is taken."""
        left = (1 - share) ** 2 * self.signal + share**2 * (self.noise + _BENT * self.signal)
        size = self.feedback + 2 * share * self.overlap + share**2 * (self.signal + self.noise)
        return np.sqrt(left / np.maximum(size, 1e-30))


def compare_halves(tiling: Tiling, g: Tensor, feedback: Tensor) -> tuple[Tensor, list[Tensor]]:
    """``g`` holds two independent estimates of G: they agree in the gap and differ in the noise.

    Return their sum, and what :func:`gap_of` needs of each tile.
    """
    first, second = g.unbind(1)
    both, scratch = tiling.cleared(first + second), tiling.cleared(first - second)
    rows = [norms(both), norms(scratch), norms(feedback)]
    return both, [*rows, torch.mul(both, feedback, out=scratch).sum((1, 2))]


def gap_of(tiling: Tiling, rows: np.ndarray, slope: float) -> Gap:
    """``slope`` is that of a lone pair of neurons."""
    both, difference, feedback = tiling.mean(rows[:3] ** 2)
    flattening = np.maximum(1 - _CROWDING * tiling.fan_ins * feedback, _FLATTEST)
    # G is that of the synapses that reach a tile's rows. Those are B's only if it is transposed.
    unit = np.where(tiling.transposed, 0.5, -0.5) / (slope * flattening)
    signal = both - difference
    largest = np.minimum(flattening / _FLATTEST_STEP, 1)
    return Gap(
        unit, largest, signal * unit**2, difference * unit**2, feedback, tiling.mean(rows[3]) * unit
    )
