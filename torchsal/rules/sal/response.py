"""How G answers a small gap between W and B, and how strong the weights may be for that to hold.

Stronger weights give a stronger signal, until the neurons *lock up*: they then hold each other on
or off for long stretches, and their spike times say little. The largest singular value decides.
"""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsal.engine.memory import upload
from torchsal.engine.synapses import reference
from torchsal.neuron import PSP, Window, values_of
from torchsal.neuron.firing import probability
from torchsal.rules.sal.constants import CONSTANTS
from torchsal.seeds import seeded_generator

# Strengths are rounded to steps of about 4%.
_STEPS_PER_OCTAVE = 16


class Response(NamedTuple):
    """For small weights, G = slope · (W − B) ± noise / √T."""

    slope: float
    noise: float


def linear_response(tau_ref: int, psp: PSP, window: Window, bias: float = 0.0) -> Response:
    """Compute the slope and the noise of G for two weakly coupled neurons, exactly.

    Alone, each neuron is a renewal process. A spike of one kicks the other's potential by the PSP,
    so their cross-covariance is the convolution of the sender's autocovariance, the PSP and the
    receiver's impulse response. The slope is that under the antisymmetric window.

    >>> from torchsal import ExpWindow, RectPSP
    >>> round(linear_response(10, RectPSP(), ExpWindow()).slope, 4)
    0.0066
    """
    shapes = (tuple(values_of(shape, tau_ref).tolist()) for shape in (psp, window))
    return _response(tau_ref, bias, *shapes)


@lru_cache
def _response(
    tau_ref: int, bias: float, psp: tuple[float, ...], window: tuple[float, ...]
) -> Response:
    span = 30 * tau_ref + len(window)
    p = float(probability(_doubles(bias), tau_ref))
    rate = 1 / (tau_ref - 1 + 1 / p)

    chances, ready = [1.0] + [0.0] * (tau_ref - 1), 0.0
    for t in range(span):
        ready = ready * (1 - p) + chances[t]
        chances.append(p * ready)
    after_spike, after_miss = _doubles(chances[: span + 1]), _doubles([0, *chances[tau_ref:]])
    # The change in the chance of a spike t steps after a unit kick to the potential.
    impulse = rate * (1 - p) * (after_spike - after_miss)

    one_sided = rate * (after_spike - rate)
    autocovariance = torch.cat([one_sided[1:].flip(0), one_sided])  # lag 0 at index span
    cross = _convolved(autocovariance, _convolved(impulse, _doubles([0, *psp])))
    antisymmetric = _doubles([*(-tap for tap in reversed(window)), 0, *window])
    slope = antisymmetric * cross[span - len(window) : span + len(window) + 1]
    noise = _convolved(autocovariance, antisymmetric).square()
    return Response(math.fsum(slope.tolist()), math.sqrt(math.fsum(noise.tolist())))


def _doubles(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _convolved(first: Tensor, second: Tensor) -> Tensor:
    length = len(first) + len(second) - 1
    return torch.fft.irfft(torch.fft.rfft(first, length) * torch.fft.rfft(second, length), length)


class Summary(NamedTuple):
    """What decides how tiles of weights act on their neurons.

    Attributes:
        strength: Each tile's largest singular value. It is rounded coarsely, so that the last bits
            of a threaded product cannot change B.
        peak: Each tile's largest absolute weight. It is never quite 0.
        sums: Each neuron's sum of the weights that it sends or receives, in units of that peak.
        squares: Its sum of their squares, likewise.
    """

    strength: Tensor
    peak: Tensor
    sums: Tensor
    squares: Tensor


def summarise(passes: Any, values: Tensor, scales: Tensor) -> Summary:
    """Summarise the tiles values · scales, by a backend of ``engine.synapses``."""
    start = upload(_start_vector(values.shape[2]), values.device)
    peak, singular, sums, squares = passes.summarise(values, scales, start, CONSTANTS.iterations)
    octaves = (singular * peak).log2_().mul_(_STEPS_PER_OCTAVE).round_().div_(_STEPS_PER_OCTAVE)
    return Summary(octaves.exp2_(), peak, sums, squares)


def strength(values: Tensor) -> Tensor:
    """Return the strength of tiles that have no scales."""
    return summarise(reference, values, values.new_ones(())).strength


@cache
def _start_vector(length: int) -> Tensor:
    generator = seeded_generator("cpu", "power iteration")
    return torch.randn(length, generator=generator, device="cpu", dtype=torch.float32)
