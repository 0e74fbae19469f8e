"""How long each layer's tiles run in each update of a phase."""

import math
from typing import Protocol

import torch
from torch import Tensor

# Below this, packing the weights and settling would cost more than the spikes.
_FIRST_UPDATE_REFRACTORY_TIMES = 256
_MOST_UPDATES = 7
_ADAPTIVE_UPDATE_REFRACTORY_TIMES = 2048
_ADAPTIVE_UPDATES = 2
# A layer's first phase starts from an unrelated B, and training should not wait long for it.
_ADAPTIVE_FIRST_UPDATES = 8


class Budget(Protocol):
    def next_steps(self, update: int, relative_gap: Tensor) -> Tensor:
        """The steps for each tile of each layer, given |W − B| / |B| so far. 0 ends a layer."""


class FixedBudget:
    """Spend ``steps`` on each layer: its tiles share them by round, in updates that double.

    Short updates close most of a wide gap, where G is least linear. Long ones then add precision.
    """

    def __init__(self, steps: int, rounds: Tensor, tau_ref: int) -> None:
        self._total = (steps // rounds).clamp(min=1)
        doublings = (self._total / (_FIRST_UPDATE_REFRACTORY_TIMES * tau_ref)).log2().floor()
        self._updates = (doublings.long() + 1).clamp(1, _MOST_UPDATES)

    def next_steps(self, update: int, relative_gap: Tensor) -> Tensor:
        spent = self._spent_after(update - 1) if update else 0
        return self._spent_after(update) - spent

    def _spent_after(self, update: int) -> Tensor:
        return self._total >> (self._updates - 1 - update).clamp(min=0)


class SplitBudget:
    """Spend another budget's steps in ``parts`` times as many updates, for smaller changes of B."""

    def __init__(self, whole: Budget, parts: int) -> None:
        self._whole, self._parts = whole, parts

    def next_steps(self, update: int, relative_gap: Tensor) -> Tensor:
        if update % self._parts == 0:
            self._steps = self._whole.next_steps(update // self._parts, relative_gap)
        return (self._steps + self._parts - 1 - update % self._parts) // self._parts


class AdaptiveBudget:
    """Give every synapse one update, and more while its layer's gap is above ``tolerance``."""

    def __init__(self, tolerance: float, is_new: Tensor, tau_ref: int) -> None:
        self._tolerated = math.tan(math.radians(tolerance))
        self._updates = torch.where(is_new, _ADAPTIVE_FIRST_UPDATES, _ADAPTIVE_UPDATES)
        self._steps = _ADAPTIVE_UPDATE_REFRACTORY_TIMES * tau_ref

    def next_steps(self, update: int, relative_gap: Tensor) -> Tensor:
        return self._steps * ((relative_gap > self._tolerated) & (update < self._updates))
