"""The distribution of spike-timing differences (STDD)."""

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import LONGEST_TIME, finite, whole_number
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
    """Compute the exact distribution of spike-timing differences (STDD) of two neurons.

    A lag t₁ − t₂ runs from a spike of one neuron, through silence of both, to a spike of the other.
    Equal weights make the distribution symmetric, whatever the biases.

    Args:
        w12: The weight from neuron 2 to neuron 1.
        w21: The weight from neuron 1 to neuron 2.
        b1: The bias of neuron 1.
        b2: The bias of neuron 2.
        tau_ref: τ, the refractory time in steps.
        psp: The shape of the postsynaptic potential.
        max_lag: The longest lag, in steps. By default it is 4 τ.

    Returns:
        The lags from −``max_lag`` to ``max_lag``, and their probabilities in float64, both of shape
        ``(2 * max_lag + 1,)``. Lag 0 has the probability 0, and the others sum to 1.

    Example:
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
    """Compute Δ(t), from the paper's proof that equal weights are a stable state of SAL.

    δ(t) is how much p(t) − p(−t) grows when W₁₂ exceeds W₂₁ by ``epsilon``, and Δ is its running
    sum. If Δ is never negative, any window that falls with the lag takes the excess back.

    The proof needs causal and anticausal lags to alternate. Two spikes on one step therefore count
    here as coming in either order, with equal chances.

    Args:
        w: The value of both weights before the change.
        b1: The bias of neuron 1.
        b2: The bias of neuron 2.
        epsilon: What is added to W₁₂.
        tau_ref: τ, the refractory time in steps.
        psp: The shape of the postsynaptic potential.
        max_lag: The longest lag, in steps. By default it is 4 τ.

    Returns:
        The lags t from 0 to ``max_lag``, and Δ(t) in float64, both of shape ``(max_lag + 1,)``.

    Example:
        >>> lags, deviation = integrated_deviation(1.0, 0.0, 0.0)
        >>> bool(deviation[1] > 0)
        True
    """
    max_lag, skews = _longest(max_lag, tau_ref), []
    for w12 in w, finite("w", w) + finite("epsilon", epsilon):
        (causal, anticausal), total = lag_masses(w12, w, b1, b2, tau_ref, psp, max_lag, tie=0.5)
        skews.append((causal - anticausal) / total)
    return torch.arange(max_lag + 1), torch.from_numpy(np.r_[0, (skews[1] - skews[0]).cumsum()])


def _longest(max_lag: int | None, tau_ref: int) -> int:
    if max_lag is None:
        return 4 * check_tau_ref(tau_ref)
    return whole_number("max_lag", max_lag, 1, 10 * LONGEST_TIME)
