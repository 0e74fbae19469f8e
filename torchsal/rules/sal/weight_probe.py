"""All that calibrated SAL learns from W other than through spikes.

Apart from following, no other code of the rule reads W. A test plays back these answers and the
spikes for a layer with another W, and gets the same B to the last bit.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.hardware.simulated import SimulatedChip
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.constants import CONSTANTS
from torchsal.rules.sal.response import summarise


class Movement(NamedTuple):
    """How a layer has changed since a sample of it was taken.

    Attributes:
        moved: |ΔW − ΔB| / |B|. It is 0 if B has taken the same steps as W.
        shrinkage: The earlier |B| over the present one.
    """

    moved: float
    shrinkage: float


class WeightProbe:
    """Answers three questions about W, none of which tells a single weight or its sign.

    - :meth:`strength`: how strong is each tile? That sets its gain.
    - :meth:`summed_input`: how much does each neuron receive in all? That sets its bias.
    - :meth:`movement`: how far has each W moved relative to its B? That sets its next phase.

    Args:
        chip: The simulated tiles of the present phase.
    """

    def __init__(self, chip: SimulatedChip) -> None:
        self._weight, self._tiles = chip.weight, chip.tiles

    def strength(self, scales: Tensor) -> Tensor:
        """Return the strength of each tile's W times the synapses' ``scales``."""
        self._scaled = summarise(self._tiles.passes, self._weight, scales)
        return self._scaled.strength

    def summed_input(self, gains: Tensor) -> Tensor:
        """Return each output neuron's sum of that scaled W, times its tile's gain."""
        sums = self._scaled.sums * (self._scaled.peak * gains)[:, None]
        return self._tiles.received(sums, is_feedback=False)

    @staticmethod
    def sample(layer: ReciprocalLayer) -> Tensor:
        """Return a fixed sample of W and of B, as two rows, which only :meth:`movement` reads."""
        weight, feedback = layer.present_weight(), layer.feedback
        if not feedback.numel() or weight.shape != feedback.shape:
            # A rank's shard may be empty. A W that has been resized is for the phase to refuse.
            value = math.nan if feedback.numel() else 0.0
            return feedback.new_full((2, CONSTANTS.sampled_weights), value, dtype=torch.float32)
        places = _sampled_places(feedback.numel(), feedback.device)
        return torch.stack([weight.take(places), feedback.take(places)]).float()

    @classmethod
    def movement(cls, samples: Sequence[tuple[ReciprocalLayer, Tensor]]) -> list[Movement]:
        """Compare layers with their earlier samples, in one read from the device."""
        device = samples[0][0].feedback.device
        now = torch.stack([cls.sample(layer).to(device) for layer, _ in samples])
        then = torch.stack([sample.to(device) for _, sample in samples])
        change = now - then
        parts = torch.stack([change[:, 0] - change[:, 1], then[:, 1], now[:, 1]], dim=1)
        return [
            Movement(moved / max(size, 1e-100), earlier / max(size, 1e-100))
            for moved, earlier, size in torch.linalg.vector_norm(parts, dim=2).tolist()
        ]


@lru_cache(maxsize=256)
def _sampled_places(synapses: int, device: torch.device) -> Tensor:
    """Cut a layer's entries into equal stretches, and draw one from each."""
    count, generator = CONSTANTS.sampled_weights, torch.Generator().manual_seed(0)
    draws = torch.randint(synapses, (count,), generator=generator, device="cpu")
    return ((torch.arange(count, device="cpu") * synapses + draws) // count).to(device)
