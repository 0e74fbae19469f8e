"""How long each layer's tiles run in each update of a phase."""

from typing import Protocol

import numpy as np

# Below this, packing the weights and settling would cost more than the spikes.
_FIRST_UPDATE_REFRACTORY_TIMES = 256
_MOST_UPDATES = 7
#: The steps that an update with no fixed budget gives each synapse, in units of τ.
UPDATE_REFRACTORY_TIMES = 2048
# A layer's first phase starts from an unrelated B, and training should not wait long for it.
_ADAPTIVE_FIRST_UPDATES = 8


class Budget(Protocol):
    """Shares the steps of a phase among its updates."""

    #: The most steps that any tile gets in all.
    most: int

    def next_steps(self, update: int, relative_gap: np.ndarray) -> np.ndarray:
        """Return the steps for each layer's tiles, given |W − B| / |B| so far. 0 ends a layer."""


class FixedBudget:
    """Spend ``steps`` on each layer: its tiles share them by round, in updates that double.

    Short updates close most of a wide gap, where G is least linear. Long ones then add precision.
    """

    def __init__(self, steps: int, rounds: np.ndarray, tau_ref: int) -> None:
        self._total = np.maximum(steps // rounds, 1)
        self.most = int(self._total.max())
        doublings = np.floor(np.log2(self._total / (_FIRST_UPDATE_REFRACTORY_TIMES * tau_ref)))
        self._updates = (doublings.astype(np.int64) + 1).clip(1, _MOST_UPDATES)

    def next_steps(self, update: int, relative_gap: np.ndarray) -> np.ndarray:
        spent = self._spent_after(update - 1) if update else 0
        return self._spent_after(update) - spent

    def _spent_after(self, update: int) -> np.ndarray:
        return self._total >> np.maximum(self._updates - 1 - update, 0)


class SplitBudget:
    """Spend another budget's steps in ``parts`` times as many updates, for smaller changes of B."""

    def __init__(self, whole: Budget, parts: int) -> None:
        self._whole, self._parts, self.most = whole, parts, whole.most

    def next_steps(self, update: int, relative_gap: np.ndarray) -> np.ndarray:
        if update % self._parts == 0:
            self._steps = self._whole.next_steps(update // self._parts, relative_gap)
        return (self._steps + self._parts - 1 - update % self._parts) // self._parts


class AdaptiveBudget:
    """Give every synapse one update, and more while its layer's gap is above ``tolerance``."""

    def __init__(
        self, tolerance: float | np.ndarray, is_new: np.ndarray, most_updates: int, tau_ref: int
    ) -> None:
        self._tolerated = np.tan(np.radians(tolerance))
        self._updates = np.where(is_new, _ADAPTIVE_FIRST_UPDATES, most_updates)
        self._steps = UPDATE_REFRACTORY_TIMES * tau_ref
        self.most = int(self._steps * self._updates.max())

    def next_steps(self, update: int, relative_gap: np.ndarray) -> np.ndarray:
        return self._steps * ((relative_gap > self._tolerated) & (update < self._updates))
