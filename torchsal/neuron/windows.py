"""The shapes f of spike-timing windows."""

from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchsal.neuron.shape import Shape, lags_up_to


@dataclass(frozen=True)
class ExpWindow(Shape):
    """An exponential spike-timing window: a pair of spikes at the lag d counts exp(−d / tau).

    Args:
        tau: The time constant in steps. By default it is the neurons' refractory time.

    Example:
        >>> round(float(ExpWindow().values(tau_ref=10)[9]), 3)
        0.368
    """

    tau: float | None = None

    def __post_init__(self) -> None:
        if self.tau is not None:
            self._check_time("tau", "The window's tau")

    def values(self, tau_ref: int) -> Tensor:
        """Return the window, up to where its tail is negligible.

        Args:
            tau_ref: τ, the neurons' refractory time in steps.

        Returns:
            A float64 vector with a value for each lag d = 1, 2, ..., in steps.
        """
        tau = self.tau or tau_ref
        return torch.exp(-lags_up_to(10 * tau) / tau)


@dataclass(frozen=True)
class TriangularWindow(Shape):
    """A triangular spike-timing window: a pair of spikes at the lag d counts max(1 − d / width, 0).

    Args:
        width: In steps, and above 1. By default it is the neurons' refractory time.

    Example:
        >>> TriangularWindow().values(tau_ref=4).tolist()
        [0.75, 0.5, 0.25]
    """

    width: float | None = None

    def __post_init__(self) -> None:
        if self.width is None:
            return
        self._check_time("width", "The window's width")
        if self.width <= 1:
            raise ValueError(
                f"A window of width {self.width} holds no pair of spikes. Use a width above 1."
            )

    def values(self, tau_ref: int) -> Tensor:
        """Return the window, up to where its tail is negligible.

        Args:
            tau_ref: τ, the neurons' refractory time in steps.

        Returns:
            A float64 vector with a value for each lag d = 1, 2, ..., in steps.
        """
        width = self.width or tau_ref
        return 1 - lags_up_to(width - 1) / width


Window: TypeAlias = ExpWindow | TriangularWindow


def check_window(window: object) -> Window:
    """Check that an argument is a spike-timing window.

    Args:
        window: What the user has given.

    Returns:
        The same object.

    Raises:
        TypeError: If it is of no built-in window's class or subclass.
    """
    if not isinstance(window, Window):
        raise TypeError(
            "window must be ExpWindow(tau) or TriangularWindow(width), or of a subclass of one, "
            f"but is {window!r}."
        )
    return window
