"""Gain and biases: where each spike tells most about W − B, short of locking up."""

import torch
from torch import Tensor

from torchsal.engine import Network
from torchsal.neuron import PSP, values_of
from torchsal.rules.sal.tiling import LONG, Tiling

_POWER_ITERATIONS = 5
# Past about this rms weight a single synapse saturates its target, which binds in tiny layers.
_LARGEST_RMS = 0.3
# Sizes are rounded to this grid, so that the last bits of a threaded product cannot change B.
_GRID_PER_OCTAVE = 16
_SILENT = -50.0
#: Healthy tiles are above 0.9. Below this, G is dominated by a few slow collective flips.
LOCKED_BELOW = 0.8


def strength(tiling: Tiling, tiles: Tensor) -> Tensor:
    """Each layer's size as the dynamics feel it: the largest singular value among its tiles."""
    peak = tiles.flatten(1).abs().amax(1).clamp(min=torch.finfo(tiles.dtype).tiny)
    unit = tiles / peak[:, None, None]  # no square overflows or vanishes
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(LONG, generator=generator, device="cpu", dtype=torch.float32)
    vector = start.to(tiles.device).expand(len(tiles), 1, LONG)
    for _ in range(_POWER_ITERATIONS):
        vector = torch.nn.functional.normalize(vector, dim=2) @ unit.mT @ unit
    peak = peak.cpu().double()
    singular = tiling.by_layer(vector.norm(dim=(1, 2)).sqrt().cpu() * peak, "amax")
    squares = tiling.by_layer(unit.square_().sum((1, 2)).cpu() * peak**2, "sum")
    rms = (squares / torch.tensor(tiling.sizes, device="cpu")).sqrt()
    size = torch.maximum(singular, rms / _LARGEST_RMS)
    return torch.exp2((size.log2() * _GRID_PER_OCTAVE).round() / _GRID_PER_OCTAVE)


def centred_network(
    tiling: Tiling, weight: Tensor, feedback: Tensor, tau_ref: int, psp: PSP, bias: float
) -> Network:
    """Each neuron subtracts its mean input, and so is on for the share σ(bias) of the time."""
    transposed = tiling.transposed[:, None, None]
    to_short = torch.where(transposed, feedback, weight)
    to_long = torch.where(transposed, weight, feedback)
    mean_psp = float(values_of(psp, tau_ref).sum()) * float(torch.tensor(bias).sigmoid()) / tau_ref
    biases = [
        torch.where(real, bias - mean_psp * afferent, _SILENT)
        for real, afferent in zip(
            tiling.real_neurons, [to_long.sum(1), to_short.sum(2)], strict=True
        )
    ]
    return Network.chain([to_short], [to_long], biases, tau_ref, psp)


def liveliness(tiling: Tiling, rates: Tensor, tau_ref: int) -> Tensor:
    """Each layer's worst tile: 1 if every neuron is on half the time, 0 if each is stuck."""
    real = torch.cat(tiling.real_neurons, dim=1)
    on = rates * tau_ref
    return tiling.by_layer((4 * on * (1 - on) * real).sum(1) / real.sum(1), "amin")
