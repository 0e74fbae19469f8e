"""The shapes κ of postsynaptic potentials (PSPs)."""

from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchsal.neuron.shape import Shape, lags_up_to


@dataclass(frozen=True)
class RectPSP(Shape):
    """A rectangular postsynaptic potential: κ(d) = 1 for the lags 1 ≤ d ≤ τ − 1.

    Those are exactly the steps on which the sender cannot fire, which makes B = W the exact fixed
    point of SAL.

    Example:
        >>> RectPSP().values(tau_ref=4).tolist()
        [1.0, 1.0, 1.0]
    """

    def values(self, tau_ref: int) -> Tensor:
        """Return κ, up to where its tail is negligible.

        Args:
            tau_ref: τ, the neurons' refractory time in steps.

        Returns:
            A float64 vector with a value for each lag d = 1, 2, ..., in steps.
        """
        return torch.ones_like(lags_up_to(tau_ref - 1))


@dataclass(frozen=True)
class AlphaPSP(Shape):
    """A postsynaptic potential that rises and decays: κ(d) = τ · d · exp(−d / τ_syn) / τ_syn².

    Args:
        tau_syn: τ_syn, the lag of the peak in steps.

    Example:
        >>> int(AlphaPSP(tau_syn=3).values(tau_ref=10).argmax()) + 1
        3
    """

    tau_syn: float

    def __post_init__(self) -> None:
        self._check_time("tau_syn", "tau_syn")

    def values(self, tau_ref: int) -> Tensor:
        """Return κ, up to where its tail is negligible.

        Args:
            tau_ref: τ, the neurons' refractory time in steps.

        Returns:
            A float64 vector with a value for each lag d = 1, 2, ..., in steps.
        """
        lags = lags_up_to(17 * self.tau_syn)  # This leaves out under 1e-6 of the area.
        return self.at(lags, tau_ref, lags.new_tensor(self.tau_syn))

    @staticmethod
    def at(lags: Tensor, tau_ref: int, tau_syn: Tensor) -> Tensor:
        """Compute κ at any lags, differentiably in τ_syn.

        Args:
            lags: The steps since the spike, in any shape.
            tau_ref: τ, the neurons' refractory time in steps.
            tau_syn: τ_syn in steps, in a shape that broadcasts against the lags.

        Returns:
            κ at each lag.
        """
        return tau_ref * lags * torch.exp(-lags / tau_syn) / tau_syn**2


@dataclass(frozen=True)
class ExpPSP(Shape):
    """A postsynaptic potential that decays: κ(d) ∝ exp(−d / τ_syn).

    It is scaled to the rectangle's area, τ − 1.

    Args:
        tau_syn: τ_syn, the time constant in steps.

    Example:
        >>> round(float(ExpPSP(tau_syn=3).values(tau_ref=10).sum()), 3)
        9.0
    """

    tau_syn: float

    def __post_init__(self) -> None:
        self._check_time("tau_syn", "tau_syn")

    def values(self, tau_ref: int) -> Tensor:
        """Return κ, up to where its tail is negligible.

        Args:
            tau_ref: τ, the neurons' refractory time in steps.

        Returns:
            A float64 vector with a value for each lag d = 1, 2, ..., in steps.
        """
        lags = lags_up_to(14 * self.tau_syn)
        return self.at(lags, tau_ref, lags.new_tensor(self.tau_syn))

    @staticmethod
    def at(lags: Tensor, tau_ref: int, tau_syn: Tensor) -> Tensor:
        """Compute κ at any lags, differentiably in τ_syn.

        Args:
            lags: The steps since the spike, in any shape.
            tau_ref: τ, the neurons' refractory time in steps.
            tau_syn: τ_syn in steps, in a shape that broadcasts against the lags.

        Returns:
            κ at each lag.
        """
        return (tau_ref - 1) * -torch.expm1(-1 / tau_syn) * torch.exp(-(lags - 1) / tau_syn)


PSP: TypeAlias = RectPSP | AlphaPSP | ExpPSP


def check_psp(psp: object) -> PSP:
    """Check that an argument is a postsynaptic potential.

    Args:
        psp: What the user has given.

    Returns:
        The same object.

    Raises:
        TypeError: If it is of no built-in PSP's class or subclass.
    """
    if not isinstance(psp, PSP):
        raise TypeError(
            "psp must be RectPSP(), AlphaPSP(tau_syn) or ExpPSP(tau_syn), or of a subclass of one, "
            f"but is {psp!r}."
        )
    return psp
