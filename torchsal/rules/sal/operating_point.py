"""Gain and biases: where each spike tells most about W − B, short of locking up."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsal.engine import Network
from torchsal.neuron import PSP, values_of
from torchsal.rules.sal.tiling import LONG, SHORT, Tiling, norms, on_host

# B's size is only compared with a loose limit.
_POWER_ITERATIONS, _ROUGH_ITERATIONS = 5, 3
# Past about this rms weight a single synapse saturates its target, which binds in tiny layers.
_LARGEST_RMS = 0.3
# Sizes are rounded to this grid, so that the last bits of a threaded product cannot change B.
_GRID_PER_OCTAVE = 16
# A neuron's Σ B² counts as strong from this many times the mean of its tile.
_STRONG_NEURON = 1.3
_SILENT = -50.0
#: Healthy tiles are above 0.9. Below this, G is dominated by a few slow collective flips.
LOCKED_BELOW = 0.8


def evening_factors(tiling: Tiling, feedback: Tensor) -> Tensor:
    """A factor for each synapse, in both directions, so that B = W stays the fixed point.

    Trained weights have a few strong directions and neurons, which would lock up at a gain at which
    the others say little. Random signs break up the first. A strong neuron, which knows itself by
    its B, turns its synapses down.
    """
    squares, factors = feedback.square(), _signs().to(feedback.device)
    for dim, real in enumerate(tiling.real_neurons, start=1):
        own = squares.sum(dim, keepdim=True)
        usual = own.sum((1, 2), keepdim=True) / real.sum(1)[:, None, None]
        excess = (own / (_STRONG_NEURON * usual)).nan_to_num_(1)
        factors = factors * excess.clamp_(min=1).rsqrt_()
    return factors


@cache
def _signs() -> Tensor:
    generator = torch.Generator().manual_seed(1)
    draws = torch.rand(SHORT, LONG, generator=generator, device="cpu", dtype=torch.float32)
    return (draws - 0.5).sign()


def strengths(tiling: Tiling, weight: Tensor, feedback: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each layer's size as the dynamics feel it: the largest singular value among its tiles."""
    start = _start_vector().to(weight.device).expand(len(weight), 1, LONG)
    rows = [*_sizes(weight, start, _POWER_ITERATIONS), *_sizes(feedback, start, _ROUGH_ITERATIONS)]
    peaks, squared, lengths = on_host(rows).reshape(2, 3, -1).swapaxes(0, 1)
    singular = tiling.by_layer(np.sqrt(squared) * peaks, np.maximum)
    size = np.maximum(singular, np.sqrt(tiling.mean((lengths * peaks) ** 2)) / _LARGEST_RMS)
    with np.errstate(divide="ignore"):
        first, second = np.exp2(np.round(np.log2(size) * _GRID_PER_OCTAVE) / _GRID_PER_OCTAVE)
    return first, second


@cache
def _start_vector() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(LONG, generator=generator, device="cpu", dtype=torch.float32)


def _sizes(tiles: Tensor, vector: Tensor, iterations: int) -> list[Tensor]:
    """Each tile's peak, and in that unit its largest singular value squared, and its norm."""
    peak = torch.maximum(tiles.amax((1, 2), keepdim=True), -tiles.amin((1, 2), keepdim=True))
    unit = tiles / peak.clamp(min=torch.finfo(tiles.dtype).tiny)  # no square overflows or vanishes
    back = unit.mT
    for _ in range(iterations):
        length = torch.linalg.vector_norm(vector, dim=2, keepdim=True)
        vector = (vector / length.clamp_(min=1e-12)).bmm(back).bmm(unit)
    return [peak.flatten(), norms(vector), norms(unit)]


def centred_network(
    tiling: Tiling, weight: Tensor, feedback: Tensor, tau_ref: int, psp: PSP, bias: float
) -> Network:
    """Each neuron subtracts its mean input, and so is on for the share σ(bias) of the time."""
    to_short, to_long = tiling.by_direction(weight, feedback)
    mean_psp = float(values_of(psp, tau_ref).numpy().sum()) / (1 + math.exp(-bias)) / tau_ref
    biases = [
        torch.where(real, bias - mean_psp * afferent, _SILENT)
        for real, afferent in zip(
            tiling.real_neurons, [to_long.sum(1), to_short.sum(2)], strict=True
        )
    ]
    return Network(biases, {(1, 0): to_short, (0, 1): to_long.mT}, tau_ref, psp)


def liveliness(tiling: Tiling, rates: Tensor, tau_ref: int) -> Tensor:
    """For each tile: 1 if every neuron is on half the time, 0 if each is stuck."""
    real = torch.cat(tiling.real_neurons, dim=1)
    on = rates * tau_ref
    return 4 * (on * (1 - on) * real).sum(1) / real.sum(1)
