"""What PSPs and windows share: each is its values at the lags d = 1, 2, ... in whole steps."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def link_kernel_to_values(cls: type) -> None:
    """``kernel`` is a second name of ``values``: calling or overriding either has one effect."""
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
        """The values at d = 1, 2, ..., up to where the tail has become negligible."""
        raise NotImplementedError


def values_of(shape: Shape, tau_ref: int) -> Tensor:
    """A shape's values, checked, as float64 on the CPU."""
    values = torch.as_tensor(shape.values(tau_ref), dtype=torch.float64, device="cpu").detach()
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
    return torch.arange(1, max(math.ceil(last), 1) + 1, dtype=torch.float64, device="cpu")
