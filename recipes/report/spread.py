"""The centre and the spread of a metric over seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .collection import Family


class Spread(NamedTuple):
    centre: float
    low: float
    high: float


def uses_quartiles(family: Family) -> bool:
    """Sampling networks' scores are skewed, so the paper gives their median and quartiles."""
    return "dkl" in family.keys


def spread(values: Sequence[float], quartiles: bool) -> Spread:
    """The median and quartiles, or the mean ± the sample's standard deviation."""
    if quartiles:
        return Spread(*np.quantile(values, (0.5, 0.25, 0.75)).tolist())
    mean = float(np.mean(values))
    deviation = float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
    return Spread(mean, mean - deviation, mean + deviation)


def scale(key: str) -> int:
    return 100 if key.endswith("accuracy") else 1


def heading(key: str) -> str:
    if key.startswith(("angle/", "gradient_angle/")):
        return f"{key.partition('/')[2]} (°)"
    return f"{key} (%)" if scale(key) == 100 else key
