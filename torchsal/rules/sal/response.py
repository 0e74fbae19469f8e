"""How strongly G answers a small gap between W and B, and how noisy it is."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from torchsal.neuron import PSP, Window, values_of
from torchsal.neuron.firing import probability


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
    shape, taps = np.array(psp), np.array(window)
    span = 30 * tau_ref + len(taps)
    p = float(probability(torch.tensor(bias, dtype=torch.float64, device="cpu"), tau_ref))
    rate = 1 / (tau_ref - 1 + 1 / p)

    after_spike, ready = np.zeros(span + tau_ref), 0.0
    after_spike[0] = 1
    for t in range(tau_ref, len(after_spike)):
        ready = ready * (1 - p) + after_spike[t - tau_ref]
        after_spike[t] = p * ready
    after_miss = np.concatenate([[0], after_spike[tau_ref:]])
    # The change in the chance of a spike t steps after a unit kick to the potential.
    impulse = rate * (1 - p) * (after_spike[: span + 1] - after_miss)

    one_sided = rate * (after_spike[: span + 1] - rate)
    autocovariance = np.concatenate([one_sided[:0:-1], one_sided])  # lag 0 at index span
    cross = np.convolve(autocovariance, np.convolve(impulse, np.concatenate([[0], shape])))
    antisymmetric = np.concatenate([-taps[::-1], [0], taps])
    slope = antisymmetric @ cross[span - len(taps) : span + len(taps) + 1]

    filtered = np.convolve(autocovariance, antisymmetric)
    return Response(float(slope), math.sqrt(filtered @ filtered))
