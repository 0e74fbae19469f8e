"""The gain at which each spike tells most, found from G alone."""

import math
from dataclasses import dataclass

import numpy as np

from torchsal.rules.sal.local.sensors import dot

#: The rms of gain · W that is aimed for, and the most that its largest singular value may be.
BEST_RMS, LARGEST_SINGULAR = 0.3, 5.0
_POWER_ITERATIONS = 6
_WIDEST = 1e9
_LEAP, _STRIDE = 8.0, 2.5


def wanted_rms(present: np.ndarray) -> float:
    """Less for tiles so large that the sum of a neuron's inputs would saturate it."""
    inputs, outputs = (max(int(present.sum(axis).max()), 1) for axis in (2, 1))
    edge = math.sqrt(inputs) + math.sqrt(outputs)
    return min(BEST_RMS, LARGEST_SINGULAR / edge, 2.4 / math.sqrt(inputs))


def safe_gain(weights: np.ndarray, present: np.ndarray, rms: float) -> float:
    """For an estimate of W. Infinite if that is zero."""
    peak = float(abs(weights).max())
    if not peak:
        return math.inf
    unit = weights / peak  # no square overflows or vanishes
    vector = np.random.default_rng(0).standard_normal((len(unit), unit.shape[2]), np.float32)
    for _ in range(_POWER_ITERATIONS):
        vector = vector / np.maximum(np.linalg.norm(vector, axis=1, keepdims=True), 1e-20)
        vector = np.einsum("to,toi->ti", np.einsum("toi,ti->to", unit, vector), unit)
    singular = math.sqrt(np.linalg.norm(vector, axis=1).max())
    size = math.sqrt(dot(unit, unit) / present.sum())
    return min(rms / size, LARGEST_SINGULAR / max(singular, 1e-20)) / peak


@dataclass
class Search:
    """Approaches the gain from below, since G stops growing where neurons saturate.

    Attributes:
        gain: the one to try next, or the result.
        ceiling: the lowest that has proved too high.
        below, heard_below: the latest that has proved too low, and the share of the wanted signal
            that it gave.
        outcome: empty while the search goes on; then "found", "silent" or "unmoved".
    """

    gain: float = 1.0
    ceiling: float = math.inf
    below: float = 0.0
    heard_below: float = 0.0
    outcome: str = ""

    def note(self, heard: float) -> None:
        """``heard`` is the signal over the wanted one: 0 if lost in noise, infinite if stuck."""
        if not self.below and heard > 0.5:
            self._descend()
        elif heard > 1.5:
            self._split(self.gain)
        elif self.heard_below and heard < self.heard_below * (self.gain / self.below) ** 0.4:
            self.gain, self.outcome = math.sqrt(self.gain * self.below), "found"
        elif heard > 0.7:
            self.gain, self.outcome = min(self.gain / heard, self.ceiling), "found"
        else:
            self._climb(heard)

    def _descend(self) -> None:
        self.gain /= _LEAP
        if self.gain < 1 / _WIDEST:
            self.gain, self.outcome = 1.0, "unmoved"

    def _climb(self, heard: float) -> None:
        self.below, self.heard_below = self.gain, heard
        self.gain *= min(1 / heard, _STRIDE) if heard else _LEAP
        if self.gain >= self.ceiling:
            self._split(self.ceiling)
        elif self.gain > _WIDEST:
            self.gain, self.outcome = 1.0, "silent"

    def _split(self, ceiling: float) -> None:
        self.ceiling, self.gain = ceiling, math.sqrt(self.below * ceiling)
        if ceiling < 1.5 * self.below:
            self.gain, self.outcome = self.below, "found"
