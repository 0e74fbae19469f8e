"""A chip with a limit on its steps, and with its unit of potential."""

from contextlib import AbstractContextManager

import numpy as np

from torchsal import progress
from torchsal.hardware.chip import Chip, PairCounts, Sides


class OutOfSteps(Exception):
    """The next run would exceed the budget, which ends the phase."""


class MeteredChip:
    """A ``Chip`` that refuses to run for more than ``steps`` in all.

    Attributes:
        left: The steps that it may still run for.
        spikes: The spikes of all runs so far.
        unit: The chip's potential that moves a neuron's logit by 1, as 1 does for an ideal neuron.
            Biases and gains are multiplied by it, so that the rule can think in ideal units.
    """

    unit = 1.0

    def __init__(self, chip: Chip, steps: int) -> None:
        self._chip, self.present, self.updated = chip, chip.present, chip.updated
        self._budget = self.left = steps
        self.spikes = 0

    @property
    def spent(self) -> int:
        return self._budget - self.left

    def allow(self, steps: int) -> None:
        """Set the limit to this many steps in all, counting those that have been spent."""
        self._budget, self.left = steps, steps - self.spent

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        with self._spend(steps):
            rates = self._chip.count_spikes(feedback, *self._in_its_units(biases, gain), steps)
        self._count(rates, steps)
        return rates

    def count_pairs(
        self, feedback: np.ndarray, biases: Sides, gain: float, steps: int
    ) -> PairCounts:
        with self._spend(2 * steps):
            counts = self._chip.count_pairs(feedback, *self._in_its_units(biases, gain), steps)
        self._count(counts.rates, steps)
        return counts

    def _count(self, rates: Sides, steps: int) -> None:
        self.spikes += round(steps * sum(float(side.sum(dtype=np.float64)) for side in rates))

    def _in_its_units(self, biases: Sides, gain: float) -> tuple[Sides, float]:
        return (biases[0] * self.unit, biases[1] * self.unit), gain * self.unit

    def _spend(self, steps: int) -> AbstractContextManager[None]:
        if not 0 < steps <= self.left:
            raise OutOfSteps
        self.left -= steps
        return progress.part(1 - (self.left + steps) / self._budget, 1 - self.left / self._budget)
