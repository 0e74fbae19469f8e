"""Estimate the gap W − B from spikes alone, and choose how much of the estimate to trust."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.rules.sal.tiling import Tiling

# Standard errors by which a measured signal must stand out from noise.
_SIGNIFICANCE = 3.0


class Gap(NamedTuple):
    """One measurement, in units of the simulated weights.

    Attributes:
        tiles: W − B plus noise, for each synapse.
        signal, noise: each layer's mean square of the true gap and of that noise.
    """

    tiles: Tensor
    signal: Tensor
    noise: Tensor


def mean_square(tiling: Tiling, tiles: Tensor) -> Tensor:
    sums = torch.linalg.vector_norm(tiles.flatten(1), dim=1).cpu().double().square()
    return tiling.by_layer(sums, "sum") / torch.tensor(tiling.sizes, device="cpu")


def measure_gap(tiling: Tiling, g: Tensor, slope: float) -> Gap:
    """``g`` holds two independent estimates of G: they agree in the gap and differ in the noise."""
    # G is that of the synapses that reach a tile's rows. Those are B's only if it is transposed.
    scale = torch.where(tiling.transposed, 0.5 / slope, -0.5 / slope)[:, None, None] * tiling.real
    tiles = (g[:, 0] + g[:, 1]).mul_(scale)
    noise = mean_square(tiling, (g[:, 0] - g[:, 1]).mul_(scale))
    return Gap(tiles, (mean_square(tiling, tiles) - noise).clamp(min=0), noise)


def share_to_close(tiling: Tiling, gap: Gap, running_share: Tensor) -> Tensor:
    """The step r that leaves the least error, (1 − r)² · signal + r² · noise.

    A small layer has too few synapses to measure a small r. There it falls back on
    ``running_share``, which averages a phase's updates.
    """
    best = gap.signal / (gap.signal + gap.noise).clamp(min=1e-30)
    measurable = (_SIGNIFICANCE / torch.tensor(tiling.sizes, device="cpu").sqrt()).clamp(max=1)
    return torch.where(best > measurable, best, torch.minimum(running_share, measurable))


def remaining(gap: Gap, share: Tensor) -> Tensor:
    return (1 - share) ** 2 * gap.signal + share**2 * gap.noise
