"""Where SAL takes the two weights."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from torchsal.checks import finite, positive, whole_number
from torchsal.neuron import PSP, ExpWindow, RectPSP, Window, check_tau_ref, check_window, values_of
from torchsal.theory.chain import lag_masses

_WIDENINGS = 6
# Each point takes a search for a root, so more of them would run for hours.
_MOST_POINTS = 10**6


def drift(
    w12: float,
    w21: float,
    b1: float,
    b2: float,
    *,
    tau_ref: int = 10,
    psp: PSP = RectPSP(),
    window: Window = ExpWindow(),
) -> float:
    """Compute the mean change that SAL makes to W₁₂ for each pair of spikes.

    This is Σ_d f(d)·(p(−d) − p(d)), where p is the distribution of lags that :func:`stdd` gives.

    Args:
        w12: The weight from neuron 2 to neuron 1.
        w21: The weight from neuron 1 to neuron 2.
        b1: The bias of neuron 1.
        b2: The bias of neuron 2.
        tau_ref: τ, the refractory time in steps.
        psp: The shape of the postsynaptic potential.
        window: The spike-timing window f, which weights a pair of spikes by its lag.

    Returns:
        The drift of W₁₂ at a learning rate of 1. That of W₂₁ is its negative.

    Example:
        >>> drift(1.5, 0.5, 0.0, 0.0) < 0
        True
    """
    taps = values_of(check_window(window), check_tau_ref(tau_ref)).numpy()
    (causal, anticausal), total = lag_masses(w12, w21, b1, b2, tau_ref, psp, len(taps))
    return float(taps @ (anticausal - causal) / total)


def phase_plane(
    w12: Sequence[float] | Tensor,
    w21: Sequence[float] | Tensor,
    b1: float,
    b2: float,
    *,
    tau_ref: int = 10,
    psp: PSP = RectPSP(),
    window: Window = ExpWindow(),
) -> Tensor:
    """Compute the :func:`drift` of W₁₂ on a grid of both weights.

    Args:
        w12: The values of the weight from neuron 2 to neuron 1.
        w21: The values of the weight from neuron 1 to neuron 2.
        b1: The bias of neuron 1.
        b2: The bias of neuron 2.
        tau_ref: τ, the refractory time in steps.
        psp: The shape of the postsynaptic potential.
        window: The spike-timing window f, which weights a pair of spikes by its lag.

    Returns:
        The drifts in float64, of shape ``(len(w12), len(w21))``.

    Example:
        >>> phase_plane([-1.0, 0.0, 1.0], [0.0, 1.0], 0.0, 0.0).shape
        torch.Size([3, 2])
    """
    own_drift = partial(drift, b1=b1, b2=b2, tau_ref=tau_ref, psp=psp, window=window)
    rows = [[own_drift(float(x), float(y)) for y in w21] for x in w12]
    return torch.tensor(rows, dtype=torch.float64)


def attractor(
    w21: float,
    b1: float,
    b2: float,
    *,
    tau_ref: int = 10,
    psp: PSP = RectPSP(),
    window: Window = ExpWindow(),
) -> float:
    """Find the W₁₂ at which SAL comes to rest, for a fixed W₂₁.

    The search starts at W₁₂ = W₂₁ and follows the drift, in steps that double, until it changes
    sign.

    Args:
        w21: The weight from neuron 1 to neuron 2.
        b1: The bias of neuron 1.
        b2: The bias of neuron 2.
        tau_ref: τ, the refractory time in steps.
        psp: The shape of the postsynaptic potential.
        window: The spike-timing window f, which weights a pair of spikes by its lag.

    Returns:
        The W₁₂ at which the :func:`drift` is zero. With the rectangular PSP it equals W₂₁.

    Raises:
        ValueError: If W₁₂ runs away, as it can with a long PSP and distant biases.

    Example:
        >>> round(attractor(1.0, -1.0, 1.0), 6)
        1.0
    """
    w21 = finite("w21", w21)

    @cache
    def own_drift(w12: float) -> float:
        return drift(w12, w21, b1, b2, tau_ref=tau_ref, psp=psp, window=window)

    near, stride = w21, np.sign(own_drift(w21)) * (0.01 + abs(w21) / 4)
    for _ in range(_WIDENINGS):
        if own_drift(near) * own_drift(near + stride) <= 0:
            return float(brentq(own_drift, near, near + stride, xtol=1e-7))
        near, stride = near + stride, 2 * stride
    raise ValueError(
        f"The drift has no zero between w12 = {w21:g} and {near:g}, so W₁₂ runs away. Use "
        "smaller weights, closer biases or a shorter PSP."
    )


def mean_deviation(
    b1: float,
    b2: float,
    *,
    reach: float = 1.5,
    points: int = 10,
    tau_ref: int = 10,
    psp: PSP = RectPSP(),
    window: Window = ExpWindow(),
) -> float:
    """Measure how far from symmetry SAL comes to rest, averaged over a range of W₂₁.

    Args:
        b1: The bias of neuron 1.
        b2: The bias of neuron 2.
        reach: W₂₁ ranges from −``reach`` to ``reach``.
        points: That range is cut into this many equal parts, whose centres are used. The number
            must be even, so that no centre is 0.
        tau_ref: τ, the refractory time in steps.
        psp: The shape of the postsynaptic potential.
        window: The spike-timing window f, which weights a pair of spikes by its lag.

    Returns:
        The mean of |W₂₁ − W₁₂| / |W₂₁ + W₁₂|, where W₁₂ is the :func:`attractor` for W₂₁.

    Example:
        >>> round(mean_deviation(-1.0, 1.0, points=2), 4)
        0.0
    """
    if whole_number("points", points, 2, _MOST_POINTS) % 2:
        raise ValueError(f"points must be even, since W₂₁ = 0 has no deviation, but is {points}.")
    w21 = positive("reach", reach) * ((2 * np.arange(points) + 1) / points - 1)
    w12 = np.array([attractor(w, b1, b2, tau_ref=tau_ref, psp=psp, window=window) for w in w21])
    return float(np.abs((w21 - w12) / (w21 + w12)).mean())
