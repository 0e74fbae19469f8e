"""All that calibrated SAL learns from W other than through spikes.

Apart from following, no other code of the rule reads W. A test plays back these answers and the
spikes for a layer with another W, and gets the same B to the last bit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsal.compat import foreach
from torchsal.hardware.simulated import SimulatedChip
from torchsal.rules.core.batch import Batch, Flat
from torchsal.rules.sal.constants import CONSTANTS
from torchsal.rules.sal.response import summarise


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
    def sample(batch: Batch) -> Sequence[Tensor]:
        """Return some entries of each W, followed by those of its B, for :meth:`movement`."""
        joined, sizes = _sampled(batch)
        # Each gets its own memory, or an old sample would keep those of all other layers alive.
        return foreach.mul(joined.split([2 * size for size in sizes]), 1)

    @staticmethod
    def fits(sample: Tensor, flat: Flat) -> bool:
        """Tell whether a sample can be of this layer. It cannot, if the layer has been resized."""
        return sample.numel() == 2 * _pair(flat)[0].numel()

    @staticmethod
    def movement(batch: Batch, samples: Sequence[Tensor]) -> Tensor:
        """Compare layers with their earlier samples, which must lie on the first layer's device.

        Returns:
            |ΔW − ΔB|, the earlier |B| and the present |B| of one layer after the other.
        """
        (now, sizes), then = _sampled(batch), torch.cat(list(samples))
        halves = [size for size in sizes for _ in "WB"]
        changes, earlier, present = (each.split(halves) for each in (now - then, then, now))
        parts = foreach.sub(changes[::2], changes[1::2]), earlier[1::2], present[1::2]
        return torch.stack(foreach.norm([x for own in zip(*parts, strict=True) for x in own]))


def _sampled(batch: Batch) -> tuple[Tensor, list[int]]:
    """Join the sampled entries of all W and B, and tell how many each layer has of either."""
    pairs = [_pair(flat) for flat in batch.flats]
    device = batch.feedbacks[0].device
    joined = torch.cat([each.to(device) for pair in pairs for each in pair])
    return joined.float(), [weight.numel() for weight, _ in pairs]


def _pair(flat: Flat) -> tuple[Tensor, Tensor]:
    return flat.derived("sample", None, lambda _: _views(flat))


def _views(flat: Flat) -> tuple[Tensor, Tensor]:
    """Take entries at a stride that shares no factor with any side, and so passes all columns."""
    synapses = flat.feedback.numel()
    stride = max(synapses // CONSTANTS.sampled_weights, 1)
    while math.gcd(stride, synapses) > 1:
        stride += 1
    return flat.weight[::stride], flat.feedback[::stride]
