"""Checks of arguments, formats and optional packages, whose errors say what would be right."""

import importlib
import math
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, SupportsFloat

import numpy as np
from torch import Tensor

#: The longest refractory time, and time constant of a PSP or window, in steps. A simulation keeps
#: each neuron's spikes for several such times.
LONGEST_TIME = 10**6
#: The most steps of a simulation. The kernels count in 64 bits, and need some room above this.
MOST_STEPS = 10**18


def as_number(value: Any) -> Any:
    """Return a NumPy scalar, or an array or tensor without dimensions, as a Python number.

    Anything else is returned as it is.
    """
    is_scalar = isinstance(value, (np.generic, np.ndarray, Tensor)) and value.ndim == 0
    return value.item() if is_scalar else value


def as_sequence(values: Any) -> Any:
    """Return a NumPy array or a tensor as a list, and anything else as it is."""
    return values.tolist() if isinstance(values, (np.ndarray, Tensor)) else values


def whole_number(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    """Return ``value`` as an int. Whole floats such as ``3.2e5`` count."""
    number, allowed = as_number(value), f"of at least {minimum}"
    is_integer = isinstance(number, Integral) and not isinstance(number, bool)
    if (is_integer or _real(number).is_integer()) and number >= minimum:
        if number <= maximum:
            return int(number)
        allowed = f"from {minimum} to {maximum:,}"
    raise ValueError(f"{name} must be a whole number {allowed}, but is {value!r}.")


def finite(name: str, value: object) -> float:
    """Return a number, or an array or tensor of one element, as a finite float."""
    number: Any = value
    if isinstance(value, (np.ndarray, Tensor)):
        number = value.item() if math.prod(value.shape) == 1 else None
    if isinstance(number, SupportsFloat) and math.isfinite(number):
        return float(number)
    raise ValueError(f"{name} must be a finite number, but is {value!r}.")


def positive(name: str, value: object, maximum: float = math.inf) -> float:
    """Return ``value`` as a finite float above 0, and at most ``maximum``."""
    number = _real(value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, but is {value!r}.")
    if number > maximum:
        raise ValueError(f"{name} can be at most {maximum:,}, but is {value!r}.")
    return number


def in_range(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return ``value`` as a float with ``low <= value < high``."""
    if low <= (number := _real(value)) < high:
        return number
    upper = "finite" if high == math.inf else f"below {high:g}"
    raise ValueError(f"{name} must be a number, at least {low:g} and {upper}, but is {value!r}.")


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    """Return the choice that ``value`` names, in any case."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise ValueError(f"{name} must be one of {', '.join(choices)}, but is {value!r}.")


def require_known_format(what: str, found: int, newest: int) -> None:
    """Refuse something that a later release has stored, in a format above ``newest``."""
    if found > newest:
        raise ValueError(
            f"{what} has format {found}, but this torchsal reads up to format {newest}. "
            "Upgrade torchsal."
        )


def flag(name: str, value: object) -> bool:
    """Check that an option is True or False. The text "false" would otherwise count as true."""
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, from the extra `{extra}`: pip install '.[{extra}]' in a "
            "checkout of torchsal."
        ) from error


def _real(value: object) -> float:
    """Return a number as a float, and anything else as NaN, which fails every comparison."""
    number: Any = as_number(value)
    is_real = isinstance(number, Real) and not isinstance(number, bool)
    return float(number) if is_real and abs(number) <= sys.float_info.max else math.nan
