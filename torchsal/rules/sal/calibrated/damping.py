"""Slows down the rare synapse that learns so fast that its updates overshoot ever further.

Where synapses differ in their learning rates, the updates are sized for the fastest one that is
likely to occur. Now and then a layer holds a faster one. Each update then leaves that synapse
further from W than it was, on the other side, and its B would grow until it overflows.
"""

import torch
from torch import Tensor

from torchsal.hardware.simulated import SimulatedTiles
from torchsal.hardware.tiling import Tiling, norms

# Noise often flips the sign of a small B, but not that of one which is this many times the rms.
_LARGE = 3.0


class DampedUpdates:
    """Updates B during one phase, and halves the rate of each synapse that swings.

    A synapse *swings* if an update turns its large B into a larger one of the other sign. It can
    tell that from its own weight, without knowing W or its learning rate.

    Args:
        chip: The layers' tiles.
        tiling: How the layers were cut.
    """

    def __init__(self, chip: SimulatedTiles, tiling: Tiling) -> None:
        self._chip, self._tiling = chip, tiling
        self._rates: Tensor | float = 1.0

    def update(self, feedback: Tensor, change: Tensor, step: Tensor) -> None:
        """Do what ``SimulatedTiles.update`` does, at each synapse's present rate."""
        before = self._tiling.cleared(feedback.clone())
        self._chip.update(feedback, change, step * self._rates)
        rms = norms(before) * self._tiling.synapses.rsqrt()
        is_large = before.abs() > _LARGE * rms[:, None, None]
        swings = is_large & (before.sign() * feedback < -before.abs())
        self._rates = torch.where(swings, self._rates / 2, self._rates)
