"""All that the local rule can see of its hardware, and all that it can do to it."""

from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from torchsal import progress

#: Anything that each neuron has, as ``(tiles, in)`` and ``(tiles, out)``.
Sides = tuple[np.ndarray, np.ndarray]


class Heard(NamedTuple):
    """Independent runs along the first dimension, and tiles along the second. See ``Readings``."""

    acausal: np.ndarray
    causal: np.ndarray
    rates: Sides

    def chance(self) -> np.ndarray:
        """r_o · r_i: how often independent neurons make a pair at any one lag."""
        return self.rates[1][..., :, None] * self.rates[0][..., None, :]


class Chip(Protocol):
    """Tiles of one shape that run side by side under one gain. It holds W, and never shows it.

    Attributes:
        present: ``(tiles, out, in)``, true where there is a synapse.
    """

    present: np.ndarray

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        """Run once, for the rates alone."""

    def listen(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Heard:
        """Run twice, for ``steps`` each."""

    def updated(self, feedback: np.ndarray, update: np.ndarray) -> np.ndarray:
        """What the feedback synapses hold after an update."""


class OutOfSteps(Exception):
    """The next run would exceed the budget."""


class Metered:
    """A chip that refuses to run for more than ``steps`` in all.

    Attributes:
        unit: the chip's potential that moves a neuron's logit by 1, as 1 does for an ideal one.
    """

    unit = 1.0

    def __init__(self, chip: Chip, steps: int) -> None:
        self._chip, self.present, self.left = chip, chip.present, steps
        self._budget = steps

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        with self._spend(steps):
            return self._chip.count_spikes(feedback, *self._in_its_units(biases, gain), steps)

    def listen(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Heard:
        with self._spend(2 * steps):
            return self._chip.listen(feedback, *self._in_its_units(biases, gain), steps)

    def updated(self, feedback: np.ndarray, update: np.ndarray) -> np.ndarray:
        return self._chip.updated(feedback, update)

    def _in_its_units(self, biases: Sides, gain: float) -> tuple[Sides, float]:
        return (biases[0] * self.unit, biases[1] * self.unit), gain * self.unit

    def _spend(self, steps: int) -> AbstractContextManager[None]:
        if not 0 < steps <= self.left:
            raise OutOfSteps
        self.left -= steps
        return progress.part(1 - (self.left + steps) / self._budget, 1 - self.left / self._budget)
