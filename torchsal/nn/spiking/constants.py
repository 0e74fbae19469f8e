"""A LIF's constants, each of which is one float for all neurons or a tensor with one for each."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import finite, positive
from torchsal.neuron.lif import Cell
from torchsal.nn.spiking.shapes import as_float


def checked_constant(name: str, value: Any, may_be_infinite: bool) -> float | Tensor:
    """Return a time constant or threshold as a float, or as a tensor of its own."""
    values = _own_tensor(name, value)
    if values is None:
        return math.inf if may_be_infinite and value == math.inf else positive(name, value)
    if not values.is_meta and not ((values > 0) & (values.isfinite() | may_be_infinite)).all():
        raise ValueError(
            f"{name} must be finite and above 0, but is {values.min():g} to {values.max():g}."
        )
    return values


def checked_potential(name: str, value: Any) -> Tensor:
    """Return a potential, which may have either sign, as a tensor of its own."""
    values = _own_tensor(name, value)
    values = torch.tensor(finite(name, value)) if values is None else values
    if not values.is_meta and not values.isfinite().all():
        raise ValueError(f"{name} must be finite, but has NaN or infinite values.")
    return values


def decay_of(tau: Any) -> Any:
    """Return the share that is left after one step, which is 0 without a time constant."""
    if isinstance(tau, Tensor):
        return (-1 / widened(tau)).exp()
    return 0.0 if tau is None else math.exp(-1 / tau)


def widened(values: Tensor) -> Tensor:
    """Convert 16-bit floats to float32, since a potential would lose its leak to rounding."""
    return values if values.element_size() >= 4 else values.float()


def broadcasts(own: torch.Size, step: torch.Size) -> bool:
    """Tell whether a constant's shape broadcasts to a step's, without enlarging it."""
    pairs = zip(own[::-1], step[::-1], strict=False)
    return len(own) <= len(step) and all(a in (1, b) for a, b in pairs)


def as_cell(cell: list[Any], like: Tensor) -> Cell:
    """Return the coefficients with the device and dtype of ``like``."""
    return Cell(*(each.to(like) if isinstance(each, Tensor) else each for each in cell))


def stacked(cell: list[Any], sequence: Tensor) -> Tensor:
    """Stack the coefficients for the kernel, with a column for each neuron or one for all."""
    if not any(isinstance(each, Tensor) for each in cell):
        return sequence.new_tensor(cell)[:, None]
    numbers = [x.to(sequence) if isinstance(x, Tensor) else sequence.new_full((), x) for x in cell]
    if any(each.numel() != 1 for each in numbers):
        numbers = [each.expand(sequence.shape[1:]) for each in numbers]
    return torch.stack([each.flatten() for each in numbers])


def formatted(value: float | Tensor) -> str:
    """Return a constant, or the range of its values, for ``print``."""
    if not isinstance(value, Tensor):
        return f"{value:.4g}"
    if value.is_meta:
        return "?"
    low, high = map(float, value.detach().aminmax())
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _own_tensor(name: str, value: Any) -> Tensor | None:
    """Copy a tensor, an array or a list into a tensor of floats. A single number gives None."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        try:
            value = torch.tensor(np.array(value, np.float64), dtype=torch.get_default_dtype())
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold only numbers, but is {value!r}.") from None
    if not isinstance(value, Tensor):
        return None
    if not value.numel():
        raise ValueError(f"{name} is empty. Give one number, or one for each neuron.")
    return as_float(value).detach().clone()
