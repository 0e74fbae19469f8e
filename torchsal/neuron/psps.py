"""The shapes κ of postsynaptic potentials (PSPs)."""

from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchsal.checks import positive
from torchsal.neuron.shape import Shape, lags_up_to


@dataclass(frozen=True)
class RectPSP(Shape):
    """κ(d) = 1 for 1 ≤ d ≤ τ − 1: exactly the steps on which the sender cannot fire.

    >>> RectPSP().values(tau_ref=4).tolist()
    [1.0, 1.0, 1.0]
    """

    def values(self, tau_ref: int) -> Tensor:
        return torch.ones_like(lags_up_to(tau_ref - 1))


@dataclass(frozen=True)
class AlphaPSP(Shape):
    """κ(d) = τ · d · exp(−d / τ_syn) / τ_syn²."""

    tau_syn: float

    def __post_init__(self) -> None:
        positive("tau_syn", self.tau_syn)

    def values(self, tau_ref: int) -> Tensor:
        lags = lags_up_to(17 * self.tau_syn)  # leaves under 1e-6 of the area
        return self.at(lags, tau_ref, lags.new_tensor(self.tau_syn))

    @staticmethod
    def at(lags: Tensor, tau_ref: int, tau_syn: Tensor) -> Tensor:
        """κ at any lags, differentiable in τ_syn."""
        return tau_ref * lags * torch.exp(-lags / tau_syn) / tau_syn**2


@dataclass(frozen=True)
class ExpPSP(Shape):
    """κ(d) ∝ exp(−d / τ_syn), with the rectangle's area τ − 1."""

    tau_syn: float

    def __post_init__(self) -> None:
        positive("tau_syn", self.tau_syn)

    def values(self, tau_ref: int) -> Tensor:
        lags = lags_up_to(14 * self.tau_syn)
        return self.at(lags, tau_ref, lags.new_tensor(self.tau_syn))

    @staticmethod
    def at(lags: Tensor, tau_ref: int, tau_syn: Tensor) -> Tensor:
        """κ at any lags, differentiable in τ_syn."""
        return (tau_ref - 1) * -torch.expm1(-1 / tau_syn) * torch.exp(-(lags - 1) / tau_syn)


PSP: TypeAlias = RectPSP | AlphaPSP | ExpPSP


def check_psp(psp: object) -> PSP:
    if not isinstance(psp, PSP):
        raise TypeError(
            "psp must be RectPSP(), AlphaPSP(tau_syn) or ExpPSP(tau_syn), or of a subclass of one, "
            f"but is {psp!r}."
        )
    return psp
