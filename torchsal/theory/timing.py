"""The distribution of spike-timing differences (STDD)."""

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import finite, whole_number
from torchsal.neuron import PSP, RectPSP, check_tau_ref
from torchsal.theory.chain import lag_masses


def stdd(
    w12: float,
    w21: float,
    b1: float,
    b2: float,
    *,
    tau_ref: int = 10,
    psp: PSP = RectPSP(),
    max_lag: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the lags t₁ − t₂ from −``max_lag`` to ``max_lag`` (4 τ), and their probabilities.

    A lag runs from a spike of one neuron, through silence of both, to a spike of the other. Lag 0
    gets no mass, and the rest sums to 1. Equal weights make it symmetric, whatever the biases:

    >>> lags, p = stdd(1.0, 1.0, -1.0, 0.5)
    >>> torch.allclose(p, p.flip(0))
    True
    """
    max_lag = _longest(max_lag, tau_ref)
    (positive, negative), _ = lag_masses(w12, w21, b1, b2, tau_ref, psp, max_lag)
    p = np.concatenate([negative[::-1], [0], positive])
    return torch.arange(-max_lag, max_lag + 1), torch.from_numpy(p / p.sum())


def integrated_deviation(
    w: float,
    b1: float,
    b2: float,
    *,
    epsilon: float = 0.005,
    tau_ref: int = 10,
    psp: PSP = RectPSP(),
    max_lag: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the lags t = 0, 1, ... and Δ(t), of the paper's proof that W₁₂ = W₂₁ = w is stable.

    δ(t) is how much p(t) − p(−t) grows when W₁₂ exceeds w by ``epsilon``, and Δ is its running
    sum. If Δ is never negative, any window that falls with the lag takes the excess back.

    The proof needs causal and anticausal lags to alternate. Two spikes on one step therefore count
    here as coming in either order, with equal chances.
    """
    max_lag, skews = _longest(max_lag, tau_ref), []
    for w12 in w, finite("w", w) + finite("epsilon", epsilon):
        (causal, anticausal), total = lag_masses(w12, w, b1, b2, tau_ref, psp, max_lag, tie=0.5)
        skews.append((causal - anticausal) / total)
    return torch.arange(max_lag + 1), torch.from_numpy(np.r_[0, (skews[1] - skews[0]).cumsum()])


def _longest(max_lag: int | None, tau_ref: int) -> int:
    return 4 * check_tau_ref(tau_ref) if max_lag is None else whole_number("max_lag", max_lag, 1)
