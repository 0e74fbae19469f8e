"""What PSPs and windows share: each is its values at the lags d = 1, 2, ... in whole steps."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsal.checks import LONGEST_TIME, as_number, positive


def link_kernel_to_values(cls: type) -> None:
    """Make ``kernel`` a second name of ``values``, so that overriding either changes both."""
    names = "values", "kernel"
    method = next(vars(base)[name] for base in cls.__mro__ for name in names if name in vars(base))
    for name in names:
        setattr(cls, name, method)


@dataclass(frozen=True)
class Shape:
    """A function of the lag. A shape of your own is a subclass that overrides :meth:`values`."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        link_kernel_to_values(cls)

    def values(self, tau_ref: int) -> Tensor:
        """Return the shape's values, up to where its tail is negligible.

        Args:
            tau_ref: τ, the neurons' refractory time in steps.

        Returns:
            A float64 vector with a value for each lag d = 1, 2, ..., in steps.
        """
        raise NotImplementedError

    def _check_time(self, field: str, name: str) -> None:
        """Check a field that is a time in steps, and keep it as a number that can be hashed."""
        time = as_number(getattr(self, field))
        positive(name, time, LONGEST_TIME)
        object.__setattr__(self, field, time)


def values_of(shape: Shape, tau_ref: int) -> Tensor:
    """Evaluate a PSP or window, which may be of a user's own class, and check the result.

    Args:
        shape: The PSP or window.
        tau_ref: The neurons' refractory time in steps.

    Returns:
        Its values at the lags 1, 2, ..., as float64 on the CPU.

    Raises:
        ValueError: If they are no vector, or not finite.
    """
    given = shape.values(tau_ref)
    given = given.detach().cpu() if isinstance(given, Tensor) else given
    values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if values.ndim != 1 or not values.numel():
        raise ValueError(
            f"{type(shape).__name__}.values must return a vector with one number for each lag, but "
            f"returned the shape {tuple(values.shape)}."
        )
    # The compiler cannot branch on values.
    if not torch.compiler.is_compiling() and not values.isfinite().all():
        raise ValueError(f"{type(shape).__name__}.values returned NaN or infinite numbers.")
    return values


def lags_up_to(last: float) -> Tensor:
    """Return the lags 1, 2, ... up to ``last``, rounded up."""
    return torch.arange(1, max(math.ceil(last), 1) + 1, dtype=torch.float64, device="cpu")
