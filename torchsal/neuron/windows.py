"""The shapes f of spike-timing windows."""

from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchsal.checks import positive
from torchsal.neuron.shape import Shape, lags_up_to


@dataclass(frozen=True)
class ExpWindow(Shape):
    """f(d) = exp(−d / tau). Without ``tau``, the neuron's τ is used."""

    tau: float | None = None

    def __post_init__(self) -> None:
        if self.tau is not None:
            positive("The window's tau", self.tau)

    def values(self, tau_ref: int) -> Tensor:
        tau = self.tau or tau_ref
        return torch.exp(-lags_up_to(10 * tau) / tau)


@dataclass(frozen=True)
class TriangularWindow(Shape):
    """f(d) = max(1 − d / width, 0). Without ``width``, the neuron's τ is used.

    >>> TriangularWindow().values(tau_ref=4).tolist()
    [0.75, 0.5, 0.25]
    """

    width: float | None = None

    def __post_init__(self) -> None:
        if self.width is not None and positive("The window's width", self.width) <= 1:
            raise ValueError(
                f"A window of width {self.width} holds no pair of spikes. Use a width above 1."
            )

    def values(self, tau_ref: int) -> Tensor:
        width = self.width or tau_ref
        return 1 - lags_up_to(width - 1) / width


Window: TypeAlias = ExpWindow | TriangularWindow


def check_window(window: object) -> Window:
    if not isinstance(window, Window):
        raise TypeError(
            "window must be ExpWindow(tau) or TriangularWindow(width), or of a subclass of one, "
            f"but is {window!r}."
        )
    return window
