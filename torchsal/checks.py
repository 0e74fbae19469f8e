"""Argument checks whose errors name the argument, the value and what is allowed."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import SupportsFloat


def whole_number(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    """Return ``value`` as an int. Whole floats such as ``3.2e5`` count."""
    if isinstance(value, Real) and not isinstance(value, bool):
        if isinstance(value, Integral):
            if minimum <= int(value) <= maximum:
                return int(value)
        elif float(value).is_integer() and minimum <= float(value) <= maximum:
            return int(float(value))
    allowed = f"of at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
    raise ValueError(f"{name} must be a whole number {allowed}, but is {value!r}.")


def finite(name: str, value: object) -> float:
    """Return a number, or a tensor of one element, as a finite float."""
    if isinstance(value, SupportsFloat) and math.isfinite(value):
        return float(value)
    raise ValueError(f"{name} must be a finite number, but is {value!r}.")


def positive(name: str, value: object) -> float:
    """Return ``value`` as a finite float above 0."""
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise ValueError(f"{name} must be a finite number above 0, but is {value!r}.")


def in_range(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return ``value`` as a float with ``low <= value < high``."""
    if isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) < high:
        return float(value)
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
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return value
