"""Tell from a function's values at the lags 1, 2, ... whether a recursion computes it.

A recursion runs on for ever, so the values must also have faded by their end.
"""

import numpy as np

_ROUNDING = 1e-9
# As a share of the area. The built-in exponential window ends with 4.5e-5 of it left.
_NEGLIGIBLE_TAIL = 5e-5


def exponential_decay(values: np.ndarray) -> float | None:
    """r, if the values are v₁ · r^(d − 1)."""
    return _decay(values, 0)


def alpha_decay(values: np.ndarray) -> float | None:
    """r, if the values are v₁ · d · r^(d − 1)."""
    return _decay(values, 1)


def _decay(values: np.ndarray, power: int) -> float | None:
    if len(values) < 2 or not values[0]:
        return None
    lags, decay = np.arange(1, len(values) + 1), float(values[1] / values[0] / 2**power)
    if not 0 < decay < 1:
        return None
    expected, area = lags**power * decay ** (lags - 1), (1 - decay) ** -(power + 1)
    fits = np.abs(values / values[0] - expected).max() < _ROUNDING * expected.max()
    return decay if fits and expected.sum() > (1 - _NEGLIGIBLE_TAIL) * area else None
