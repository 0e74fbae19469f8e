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
#: The :func:`variability` of healthy tiles is above 0.95. Below the first value, a few slow flips
#: of the whole tile make up most of G. The second is for uneven neurons, whose rates differ anyway.
LOCKED_BELOW, LOCKED_ON_SUBSTRATE_BELOW = 0.88, 0.8
# Past about this rms weight, a single synapse saturates its target. That limits tiny layers.
_LARGEST_RMS = 0.3
#: A tile counts as at least this many times as strong as the largest entry of its B. At the default
#: gain that entry is then 1 in a first phase, which must not understate a gap through saturation.
#: Later it may be 1.5, since a tiny layer needs that signal to keep up with a moving W.
FIRST_PEAK_STRENGTH, LATER_PEAK_STRENGTH = 5.0, 3.3
# The same for the norm of a neuron's B, which is then about 3.
_NEURON_STRENGTH = 1.7
# A neuron counts as an outlier if its Σ B² is this many times the mean of its tile.
_OUTLIER = 1.3
# A B² below this share of its tile's mean may be noise, and so does not turn its synapse up.
_SMALLEST_SQUARE = 0.2
# A synapse that is simulated with more than this many times the usual square would saturate.
_LARGEST_SQUARE = 10.0
# B's strength only has to stay under a loose limit, so a few power iterations are enough for it.
_ROUGH_ITERATIONS = 3


def synapse_scales(tiling: Tiling, feedback: Tensor) -> Tensor:
    """Return a factor for each synapse that evens the tiles out.

    A tile bears only so much weight before it locks up, and a synapse's error is inversely
    proportional to its factor. For a given Σ (factor · W)², the sum of the squared errors is
    smallest if each factor is proportional to 1/√|W|. B stands in for W there. Beyond that, no
    synapse may saturate its target, and no neuron may be much stronger than the others. A fixed
    random sign for each synapse breaks up the few strong directions that trained weights have.

    W and B get the same factor, so B = W stays the fixed point.
    """
    synapses = tiling.synapses[:, None, None]
    squares = feedback.square()
    squares.div_(squares.sum((1, 2), keepdim=True) / synapses).nan_to_num_(0)
    # From here on, these are the squares of the factors, and of the weights times the factors.
    factors = (squares + _SMALLEST_SQUARE).rsqrt_()
    squares.mul_(factors)
    usual = squares.sum((1, 2), keepdim=True) / synapses
    excess = (squares / (_LARGEST_SQUARE * usual)).nan_to_num_(1).clamp_(min=1)
    factors.div_(excess), squares.div_(excess)
    for dim, real in enumerate(tiling.real_neurons, start=1):
        own = squares.sum(dim, keepdim=True)
        usual = own.sum((1, 2), keepdim=True) / real.sum(1)[:, None, None]
        factors.div_((own / (_OUTLIER * usual)).nan_to_num_(1).clamp_(min=1))
    return factors.sqrt_().mul_(_signs().to(feedback.device))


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


def saturating_strength(feedback: Tensor, peak: Tensor, peak_strength: float) -> Tensor:
    """Return the least strength of each tile at which its known weights stay in the linear range.

    ``peak`` is each tile's largest entry, the first of the :func:`strength_terms`.
    """
    squares = (feedback / peak.clamp(min=torch.finfo(peak.dtype).tiny)[:, None, None]).square_()
    neuron = torch.maximum(squares.sum(1).amax(1), squares.sum(2).amax(1)).sqrt_()
    return peak * (_NEURON_STRENGTH * neuron).clamp_(min=peak_strength)


def strengths(
    tiling: Tiling, weight: list[Tensor], feedback: Tensor, peak_strength: float
) -> np.ndarray:
    """Return the strength of each tile's W and of its B, and its :func:`saturating_strength`.

    A strength is the tile's largest singular value, or for a tiny tile what its rms weight amounts
    to. The result is ``(3, tiles)``, and takes one read from the device.

    Args:
        tiling: The layers' tiles.
        weight: The :func:`strength_terms` of W times the scales.
        feedback: B times the scales.
        peak_strength: The strength that B's largest entry amounts to, in units of that entry.
    """
    own = strength_terms(feedback, _ROUGH_ITERATIONS)
    fetched = on_host([*weight, *own, saturating_strength(feedback, own[0], peak_strength)])
    peaks, squared, lengths = fetched[:-1].reshape(2, 3, -1).swapaxes(0, 1)
    rms = lengths / np.sqrt(tiling.tile_sizes)
    whole = peaks * np.maximum(np.sqrt(squared), rms / _LARGEST_RMS)
    return coarsely_rounded(np.vstack([whole, fetched[-1]]))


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
