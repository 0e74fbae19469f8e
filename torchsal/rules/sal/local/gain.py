"""The gain at which each spike tells most, found from G alone."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchsal.rules.sal.estimator import coarsely_rounded, squared_singular_values
from torchsal.rules.sal.sensors import dot

#: The rms of gain · W that is aimed for, and the most that its largest singular value may be.
BEST_RMS, LARGEST_SINGULAR = 0.3, 5.0
_POWER_ITERATIONS = 6
_WIDEST = 1e9
_LEAP, _STRIDE = 8.0, 2.5


def wanted_rms(present: np.ndarray) -> float:
    """Return the rms of gain · W to aim for. Large tiles get less, or they would saturate."""
    inputs, outputs = (max(int(present.sum(axis).max()), 1) for axis in (2, 1))
    edge = math.sqrt(inputs) + math.sqrt(outputs)
    return min(BEST_RMS, LARGEST_SINGULAR / edge, 2.4 / math.sqrt(inputs))


def safe_gain(weights: np.ndarray, present: np.ndarray, rms: float) -> float:
    """Return the highest gain that suits an estimate of W, or infinity if that is zero."""
    peak = float(abs(weights).max())
    if not peak:
        return math.inf
    unit = weights / peak
    squared = squared_singular_values(torch.from_numpy(unit).float(), _POWER_ITERATIONS)
    singular = float(coarsely_rounded(math.sqrt(squared.max())))
    size = math.sqrt(dot(unit, unit) / present.sum())
    return min(rms / size, LARGEST_SINGULAR / max(singular, 1e-20)) / peak


@dataclass
class GainSearch:
    """The search for the gain at which G has the wanted size.

    It approaches that gain from below, since G stops growing where the neurons saturate.

    Attributes:
        gain: The gain to try next, or the result.
        ceiling: The lowest gain that has proved too high.
        below: The latest gain that has proved too low.
        signal_below: The share of the wanted signal that it gave.
        outcome: Empty while the search goes on. Then it is "found", "silent" if no gain gave a
            signal, or "unmoved" if no gain was low enough, because the chip ignores it.
    """

    gain: float = 1.0
    ceiling: float = math.inf
    below: float = 0.0
    signal_below: float = 0.0
    outcome: str = ""

    def note(self, strength: float) -> None:
        """Take in what the present gain gave, and choose the next.

        ``strength`` is the signal as a share of the wanted one. It is 0 if the signal was lost in
        noise, and infinite if the neurons were stuck.
        """
        if not self.below and strength > 0.5:  # No gain is known to be too low yet.
            self._descend()
        elif strength > 1.5:
            self._split(self.gain)
        elif self.signal_below and strength < self.signal_below * (self.gain / self.below) ** 0.4:
            # The signal has hardly grown with the gain, so the neurons are close to saturation.
            self.gain, self.outcome = math.sqrt(self.gain * self.below), "found"
        elif strength > 0.7:  # This is near enough for G to be proportional to the gain.
            self.gain, self.outcome = min(self.gain / strength, self.ceiling), "found"
        else:
            self._climb(strength)

    def _descend(self) -> None:
        self.gain /= _LEAP
        if self.gain < 1 / _WIDEST:
            self.gain, self.outcome = 1.0, "unmoved"

    def _climb(self, strength: float) -> None:
        self.below, self.signal_below = self.gain, strength
        self.gain *= min(1 / strength, _STRIDE) if strength else _LEAP
        if self.gain >= self.ceiling:
            self._split(self.ceiling)
        elif self.gain > _WIDEST:
            self.gain, self.outcome = 1.0, "silent"

    def _split(self, ceiling: float) -> None:
        self.ceiling, self.gain = ceiling, math.sqrt(self.below * ceiling)
        if ceiling < 1.5 * self.below:
            self.gain, self.outcome = self.below, "found"
