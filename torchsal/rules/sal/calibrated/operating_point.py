"""The scales, gain and biases at which each spike tells most about W − B.

Stronger weights give a stronger signal, until the neurons *lock up*: they then hold each other on
or off for long stretches, and their spike times say little.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsal.hardware.simulated.common import SILENT, SimulationSettings
from torchsal.hardware.tiling import LONG, SHORT, Tiling, norms, on_host
from torchsal.neuron import values_of
from torchsal.rules.sal.estimator import coarsely_rounded, squared_singular_values

#: Neurons are on for the share σ(BIAS) = 43% of the time. That tells as much as half the time, is
#: further from locking up, and has fewer spikes to simulate.
BIAS = -0.3
#: The :func:`variability` of healthy tiles is above 0.9. Below this value, a few slow flips of the
#: whole tile make up most of G.
LOCKED_BELOW = 0.8
# Past about this rms weight, a single synapse saturates its target. That limits tiny layers.
_LARGEST_RMS = 0.3
# A neuron counts as an outlier if its Σ B² is this many times the mean of its tile.
_OUTLIER = 1.3


def synapse_scales(tiling: Tiling, feedback: Tensor) -> Tensor:
    """Return a factor for each synapse that evens the tiles out.

    Trained weights have a few strong directions and a few strong neurons, which would lock up at a
    gain at which the others still say little. A fixed random sign for each synapse breaks up the
    directions, and a neuron whose B is an outlier turns its synapses down. W and B get the same
    factor, so B = W stays the fixed point.
    """
    squares, factors = feedback.square(), _signs().to(feedback.device)
    for dim, real in enumerate(tiling.real_neurons, start=1):
        own = squares.sum(dim, keepdim=True)
        usual = own.sum((1, 2), keepdim=True) / real.sum(1)[:, None, None]
        excess = (own / (_OUTLIER * usual)).nan_to_num_(1)
        factors = factors * excess.clamp_(min=1).rsqrt_()
    return factors


@cache
def _signs() -> Tensor:
    generator = torch.Generator().manual_seed(1)
    draws = torch.rand(SHORT, LONG, generator=generator, device="cpu", dtype=torch.float32)
    return (draws - 0.5).sign()


def strength_terms(tiles: Tensor, iterations: int) -> list[Tensor]:
    """Return each tile's largest entry and, in that unit, its singular value squared and norm."""
    peak = torch.maximum(tiles.amax((1, 2), keepdim=True), -tiles.amin((1, 2), keepdim=True))
    unit = tiles / peak.clamp(min=torch.finfo(tiles.dtype).tiny)
    return [peak.flatten(), squared_singular_values(unit, iterations), norms(unit)]


def strengths(tiling: Tiling, weight: list[Tensor], feedback: list[Tensor]) -> np.ndarray:
    """Return the strength of each layer's W and of its B, from their :func:`strength_terms`.

    A layer's strength is the largest singular value among its tiles, or for a tiny layer what its
    rms weight amounts to. The result is ``(2, layers)``, and takes one read from the device.
    """
    peaks, squared, lengths = on_host([*weight, *feedback]).reshape(2, 3, -1).swapaxes(0, 1)
    singular = tiling.by_layer(np.sqrt(squared) * peaks, np.maximum)
    rms = np.sqrt(tiling.mean((lengths * peaks) ** 2))
    return coarsely_rounded(np.maximum(singular, rms / _LARGEST_RMS))


def centring_biases(
    tiling: Tiling, summed_input: Sequence[Tensor], settings: SimulationSettings
) -> list[Tensor]:
    """Return biases with which each neuron subtracts its mean input, and so sits at ``BIAS``."""
    area = float(values_of(settings.psp, settings.tau_ref).numpy().sum())
    mean_psp = area / (1 + math.exp(-BIAS)) / settings.tau_ref
    sides = zip(tiling.real_neurons, summed_input, strict=True)
    return [torch.where(real, BIAS - mean_psp * summed, SILENT) for real, summed in sides]


def variability(tiling: Tiling, rates: Tensor, tau_ref: int) -> Tensor:
    """Return for each tile 1 if every neuron is on half the time, and 0 if each is stuck."""
    real = torch.cat(tiling.real_neurons, dim=1)
    on = rates * tau_ref
    return 4 * (on * (1 - on) * real).sum(1) / real.sum(1)
