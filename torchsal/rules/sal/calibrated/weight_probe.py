"""All that calibrated SAL learns from W other than through spikes.

No other code of the rule reads W. A test plays back these answers and the spikes for a layer with
another W, and gets the same B to the last bit.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchsal.hardware.simulated import SimulatedTiles
from torchsal.hardware.tiling import Tiling
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.calibrated.operating_point import strength_terms

_POWER_ITERATIONS = 5
_WATCHED_SYNAPSES = 2048


class WeightProbe:
    """Answers three questions about W, none of which tells a single weight or its sign.

    - :meth:`strength`: how strong is each tile? That sets its gain.
    - :meth:`summed_input`: how much does each neuron receive in all? That sets its bias.
    - :meth:`movement`: how far has the optimizer moved each layer? That sets its next phase.

    Args:
        chip: The simulated tiles of the present phase.
        tiling: How their layers were cut.
    """

    def __init__(self, chip: SimulatedTiles, tiling: Tiling) -> None:
        self._weight, self._tiling = chip.weight, tiling

    def strength(self, scales: Tensor) -> list[Tensor]:
        """Return the ``strength_terms`` of each tile's W times the synapses' ``scales``."""
        return strength_terms(self._weight * scales, _POWER_ITERATIONS)

    def summed_input(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sum of factors · W over the synapses of each output neuron of each tile.

        As in ``Tiling.summed_input``, the tiles' columns come first. Input neurons get 0.
        """
        return self._tiling.summed_input(self._weight * factors, is_feedback=False)

    @staticmethod
    def snapshot(layer: ReciprocalLayer) -> Tensor:
        """Return a fixed sample of the weights, which serves only to tell how they change."""
        return sample_of(layer.present_weight())

    @classmethod
    def movement(cls, snapshots: Sequence[tuple[ReciprocalLayer, Tensor]]) -> list[float]:
        """Return |W − W at the snapshot| / |W| for each layer, with one read from the device."""
        changes = []
        for layer, earlier in snapshots:
            now = cls.snapshot(layer)
            changes.append(torch.stack([now - earlier.to(now.device), now]))
        values = torch.cat([x.to(changes[0].device) for x in changes], dim=1).cpu().numpy()
        starts = np.cumsum([0, *(x.shape[1] for x in changes[:-1])])
        squares = np.add.reduceat(values.astype(np.float64) ** 2, starts, axis=1).T.tolist()
        return [math.sqrt(change / max(size, 1e-300)) for change, size in squares]


def sample_of(tensor: Tensor) -> Tensor:
    """Return a fixed sample of a tensor's entries, as float32."""
    return tensor.take(_watched_places(tensor.numel(), tensor.device)).float()


@lru_cache(maxsize=256)
def _watched_places(synapses: int, device: torch.device) -> Tensor:
    count = min(synapses, _WATCHED_SYNAPSES)
    places = np.random.default_rng(0).choice(synapses, count, replace=False)
    return torch.from_numpy(np.sort(places)).to(device)
