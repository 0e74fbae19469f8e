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
    """The mean change of W₁₂ for each pair of the STDD, Σ_d f(d)·(p(−d) − p(d)).

    That of W₂₁ is its negative.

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
    """The :func:`drift` of W₁₂, with a row for each ``w12`` and a column for each ``w21``."""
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
    """The W₁₂ at which SAL comes to rest beside this W₂₁.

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
    """The mean of |W₂₁ − W₁₂| / |W₂₁ + W₁₂| along the attractor, for W₂₁ within ± ``reach``.

    The range is cut into ``points`` equal parts, an even number so that none is centred on 0.
    """
    if whole_number("points", points, minimum=2) % 2:
        raise ValueError(f"points must be even, since W₂₁ = 0 has no deviation, but is {points}.")
    w21 = positive("reach", reach) * ((2 * np.arange(points) + 1) / points - 1)
    w12 = np.array([attractor(w, b1, b2, tau_ref=tau_ref, psp=psp, window=window) for w in w21])
    return float(np.abs((w21 - w12) / (w21 + w12)).mean())
