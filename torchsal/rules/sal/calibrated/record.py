"""What the updates of a phase have shown so far, for each tile and for each layer."""

from typing import NamedTuple

import numpy as np

from torchsal.hardware.tiling import Tiling
from torchsal.rules.sal.calibrated.gap import Gap

# Once the B of a tile has changed by this share, its scales and its gain are out of date.
_OUTDATING_CHANGE = 0.3


class Remaining(NamedTuple):
    """The gap that is left in each layer, as far as the spikes tell.

    Attributes:
        gap: |W − B| / |B|. It is infinite while nothing is known.
        error: The standard error of its square, by the latest update alone.
    """

    gap: np.ndarray
    error: np.ndarray


class Record:
    """Follows the gaps through a phase.

    Args:
        tiling: The layers' tiles.
        has_weights: For each layer, whether there is anything to learn.

    Attributes:
        remaining: Each layer's gap.
        spent: The steps that each layer's tiles have had.
        gap_squares: Each tile's mean of (W − B)².
        feedback_squares: Each tile's mean of B².
        has_learned: Whether each tile has had an update that was not thrown away.
    """

    def __init__(self, tiling: Tiling, has_weights: np.ndarray) -> None:
        layers, tiles = len(has_weights), len(tiling.layer_of_tile)
        self._tiling = tiling
        self.remaining = Remaining(np.where(has_weights, np.inf, 0), np.zeros(layers))
        self.spent = np.zeros(layers, np.int64)
        self.gap_squares, self.feedback_squares = np.ones((2, tiles))
        self.has_learned = np.zeros(tiles, bool)
        self._squared_change = np.zeros(tiles)

    def add(
        self, steps: np.ndarray, gap: Gap, error: np.ndarray, share: np.ndarray, locked: np.ndarray
    ) -> None:
        """Take in an update.

        Args:
            steps: Its length for each layer, which is 0 for those that are done.
            gap: What it has measured.
            error: The standard error of each layer's mean signal.
            share: How much of each tile's gap it has closed.
            locked: Whether each tile has locked up, so that its measurement says nothing.
        """
        tiling, has_run = self._tiling, steps[self._tiling.layer_of_tile] > 0
        before = self.gap_squares, self.feedback_squares
        left, size = np.where(has_run, gap.squares_after(share), before)
        self.gap_squares, self.feedback_squares = left, size
        self._squared_change += np.where(gap.has_jumps, np.inf, share**2 * sum(gap.estimate) / size)
        self.has_learned |= has_run & ~locked
        self.spent += steps

        # What is left of the old gap is as uncertain as its measurement. The noise that the step
        # has brought is known only on average, which matters where few synapses hold most of it.
        of_noise = (
            tiling.average(2 * left**2 * tiling.tile_sizes / gap.effective_count) / tiling.sizes
        )
        error = np.hypot(error * tiling.average((1 - share) ** 2), np.sqrt(of_noise))
        left, size = tiling.average(left), tiling.average(size)
        relative = np.where(tiling.by_layer(locked, np.logical_or), np.inf, np.sqrt(left / size))
        self.remaining = Remaining(*np.where(steps > 0, (relative, error / size), self.remaining))

    def needs_tuning(self, steps: np.ndarray) -> bool:
        """Tell whether the layers that are to run have changed much since this last said so."""
        changes = self._squared_change[steps[self._tiling.layer_of_tile] > 0]
        if is_outdated := bool((changes > _OUTDATING_CHANGE**2).any()):
            self._squared_change[:] = 0
        return is_outdated
