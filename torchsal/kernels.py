"""The shapes of postsynaptic potentials (PSPs) and of spike-timing windows.

Time is counted in whole steps. ``shape.kernel(tau_ref)`` gives a shape's values at the lags
d = 1, 2, ... as a float64 vector, which ends where the tail has become negligible.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchsal.checks import positive, whole_number


def _lags(count: float) -> Tensor:
    return torch.arange(1, max(math.ceil(count), 1) + 1, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class RectPSP:
    """κ(d) = 1 for 1 ≤ d ≤ τ − 1: exactly the steps on which the sender cannot fire.

    >>> RectPSP().kernel(tau_ref=4).tolist()
    [1.0, 1.0, 1.0]
    """

    def kernel(self, tau_ref: int) -> Tensor:
        return torch.ones_like(_lags(tau_ref - 1))


@dataclass(frozen=True)
class AlphaPSP:
    """κ(d) = τ · d · exp(−d / τ_syn) / τ_syn²."""

    tau_syn: float

    def __post_init__(self) -> None:
        positive("tau_syn", self.tau_syn)

    def kernel(self, tau_ref: int) -> Tensor:
        lags = _lags(17 * self.tau_syn)  # leaves under 1e-6 of the area
        return self.at(lags, tau_ref, lags.new_tensor(self.tau_syn))

    @staticmethod
    def at(lags: Tensor, tau_ref: int, tau_syn: Tensor) -> Tensor:
        """κ at any lags, differentiable in τ_syn."""
        return tau_ref * lags * torch.exp(-lags / tau_syn) / tau_syn**2


@dataclass(frozen=True)
class ExpPSP:
    """κ(d) ∝ exp(−d / τ_syn), with the rectangle's area τ − 1."""

    tau_syn: float

    def __post_init__(self) -> None:
        positive("tau_syn", self.tau_syn)

    def kernel(self, tau_ref: int) -> Tensor:
        lags = _lags(14 * self.tau_syn)
        return self.at(lags, tau_ref, lags.new_tensor(self.tau_syn))

    @staticmethod
    def at(lags: Tensor, tau_ref: int, tau_syn: Tensor) -> Tensor:
        """κ at any lags, differentiable in τ_syn."""
        return (tau_ref - 1) * -torch.expm1(-1 / tau_syn) * torch.exp(-(lags - 1) / tau_syn)


@dataclass(frozen=True)
class ExpWindow:
    """f(d) = exp(−d / tau). Without ``tau``, the neuron's τ is used."""

    tau: float | None = None

    def __post_init__(self) -> None:
        if self.tau is not None:
            positive("The window's tau", self.tau)

    def kernel(self, tau_ref: int) -> Tensor:
        tau = self.tau or tau_ref
        return torch.exp(-_lags(10 * tau) / tau)


@dataclass(frozen=True)
class TriangularWindow:
    """f(d) = max(1 − d / width, 0). Without ``width``, the neuron's τ is used.

    >>> TriangularWindow().kernel(tau_ref=4).tolist()
    [0.75, 0.5, 0.25]
    """

    width: float | None = None

    def __post_init__(self) -> None:
        if self.width is not None and positive("The window's width", self.width) <= 1:
            raise ValueError(
                f"A window of width {self.width} holds no pair of spikes. Use a width above 1."
            )

    def kernel(self, tau_ref: int) -> Tensor:
        width = self.width or tau_ref
        return 1 - _lags(width - 1) / width


PSP: TypeAlias = RectPSP | AlphaPSP | ExpPSP
Window: TypeAlias = ExpWindow | TriangularWindow


def check_tau_ref(tau_ref: object) -> int:
    """A refractory time under 2 would leave the rectangular PSP no step to act on."""
    return whole_number("tau_ref", tau_ref, minimum=2)


def check_psp(psp: object) -> PSP:
    if not isinstance(psp, PSP):
        raise TypeError(
            f"psp must be RectPSP(), AlphaPSP(tau_syn) or ExpPSP(tau_syn), but is {psp!r}."
        )
    return psp


def check_window(window: object) -> Window:
    if not isinstance(window, Window):
        raise TypeError(
            f"window must be ExpWindow(tau) or TriangularWindow(width), but is {window!r}."
        )
    return window
