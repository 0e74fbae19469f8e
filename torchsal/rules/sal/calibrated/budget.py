"""How long each layer's tiles run in each update of a phase."""

from typing import Protocol

import numpy as np

from torchsal.hardware.tiling import LONG, SHORT
from torchsal.rules.sal.calibrated.record import Remaining

# All of these lengths are steps for each synapse, in units of τ.
# Below this, packing the weights and settling would cost more than the spikes.
_SHORTEST_UPDATE = 256
_MOST_UPDATES = 7
#: The length of an update that keeps up with a moving W.
UPDATE_REFRACTORY_TIMES = 2048
# A large layer's first update is just long enough to show its outliers.
_OPENING_UPDATE = 512
#: Ordinary weights need about this many steps, divided by the square of the angle's tangent.
ORDINARY_COST = 700
# A first phase gives up after this many times the ordinary steps, within the two limits.
_PATIENCE, _LEAST_PATIENCE, _LONGEST_PHASE = 8, 2**16, 2**20
# The standard errors by which a first phase makes sure that a gap is within the tolerance.
_CONFIDENCE = 2.5


def target_angle(tolerance: float, synapses: np.ndarray) -> np.ndarray:
    return tolerance * (0.94 - np.minimum(4 / np.sqrt(synapses), 0.15))


class Budget(Protocol):
    """Shares the steps of a phase among its updates."""

    #: The steps that the busiest tile is likely to get in all, by which progress is shown.
    likely: int

    def next_steps(self, update: int, remaining: Remaining) -> np.ndarray:
        """Return the steps for each layer's tiles, given the gaps so far. 0 ends a layer."""


class FixedBudget:
    """Spend ``steps`` on each layer: its tiles share them by round, in updates that double.

    Short updates close most of a wide gap, where G is least linear. Long ones then add precision.
    """

    def __init__(self, steps: int, rounds: np.ndarray, tau_ref: int) -> None:
        self._total = np.maximum(steps // rounds, 1)
        self.likely = int(self._total.max())
        doublings = np.floor(np.log2(self._total / (_SHORTEST_UPDATE * tau_ref)))
        self._updates = (doublings.astype(np.int64) + 1).clip(1, _MOST_UPDATES)

    def next_steps(self, update: int, remaining: Remaining) -> np.ndarray:
        spent = self._spent_after(update - 1) if update else 0
        return self._spent_after(update) - spent

    def _spent_after(self, update: int) -> np.ndarray:
        return self._total >> np.maximum(self._updates - 1 - update, 0)


class SplitBudget:
    """Spend another budget's steps in ``parts`` times as many updates, for smaller changes of B."""

    def __init__(self, whole: Budget, parts: int) -> None:
        self._whole, self._parts, self.likely = whole, parts, whole.likely

    def next_steps(self, update: int, remaining: Remaining) -> np.ndarray:
        if update % self._parts == 0:
            self._steps = self._whole.next_steps(update // self._parts, remaining)
        return (self._steps + self._parts - 1 - update % self._parts) // self._parts


class UpkeepBudget:
    """Give every synapse one update, and up to ``updates`` while the angle is above ``aim``.

    ``lengths`` makes each layer's updates that many times as long as usual.
    """

    def __init__(
        self, aim: float | np.ndarray, updates: int, tau_ref: int, lengths: np.ndarray
    ) -> None:
        self._aim, self._updates = np.tan(np.radians(aim)), updates
        self._steps = UPDATE_REFRACTORY_TIMES * tau_ref * lengths
        self.likely = int(self._steps.max()) * updates

    def next_steps(self, update: int, remaining: Remaining) -> np.ndarray:
        return self._steps * ((remaining.gap > self._aim) & (update < self._updates))


class ToleranceBudget:
    """Go on until each layer is at its ``target_angle``, and surely within the ``tolerance``.

    The square of a gap falls in proportion to the steps that have been spent, which tells how many
    more are needed. No update is longer than all earlier ones together, so that each profits from
    what those have shown. A layer is given up after many times the steps of ordinary weights.

    Args:
        tolerance: The angle to get under, in degrees.
        sizes: Each layer's number of synapses.
        tau_ref: The refractory time.
        opening: A budget that is spent in full first.
    """

    def __init__(
        self, tolerance: float, sizes: np.ndarray, tau_ref: int, opening: Budget | None = None
    ) -> None:
        self._tolerated = _squared_gap(tolerance)
        self._aim, self._opening = _squared_gap(target_angle(tolerance, sizes)), opening
        # A layer of one tile has too few synapses to judge a short update by, and is cheap anyway.
        is_small = sizes <= SHORT * LONG
        self._shortest = np.where(is_small, UPDATE_REFRACTORY_TIMES, _OPENING_UPDATE) * tau_ref
        ordinary = int(min(ORDINARY_COST / self._aim.min(), _LONGEST_PHASE))
        self._most = np.clip(_PATIENCE * ordinary, _LEAST_PATIENCE, _LONGEST_PHASE) * tau_ref
        self.likely = max(ordinary * tau_ref, opening.likely if opening else 0, 1)
        self._spent = np.zeros(len(sizes), np.int64)

    def next_steps(self, update: int, remaining: Remaining) -> np.ndarray:
        square, error = remaining.gap**2, _CONFIDENCE * remaining.error
        excess = np.maximum(square / self._aim, (square + error) / self._tolerated)
        growth = np.clip(excess - 1, 1 / 8, 1)
        steps = np.maximum((growth * self._spent).astype(np.int64), self._shortest)
        steps = np.minimum(steps, self._most - self._spent).clip(0) * (excess > 1)
        if self._opening:
            opening = self._opening.next_steps(update, remaining)
            steps = np.where(opening > 0, opening, steps)
        self._spent += steps
        return steps


class EitherBudget:
    """Spend one budget on the ``chosen`` layers, and another on the rest."""

    def __init__(self, chosen: np.ndarray, one: Budget, other: Budget) -> None:
        self._chosen, self._one, self._other = chosen, one, other
        self.likely = one.likely if chosen.any() else other.likely

    def next_steps(self, update: int, remaining: Remaining) -> np.ndarray:
        steps = (each.next_steps(update, remaining) for each in (self._one, self._other))
        return np.where(self._chosen, *steps)


def _squared_gap(angle: float | np.ndarray) -> np.ndarray:
    """Return the (|W − B| / |B|)² that goes with an angle in degrees. It is never quite 0."""
    return np.maximum(np.tan(np.radians(angle)) ** 2, 1e-30)
