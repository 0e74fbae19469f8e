"""Tell when a network's weights have left the range in which it can learn."""

import math
from collections.abc import Sequence

import numpy as np

# A few values may touch the limit by chance.
_SHARE_AT_LIMIT = 0.05
# One such weight holds its neuron on or off, whatever else the neuron receives.
_RUNAWAY = 100.0


def limit_warning(arrays: Sequence[np.ndarray], limit: float | None) -> str:
    """Describe weights that sit at their limit or have run away. The text is empty if none do."""
    largest = max(abs(each).max(initial=0) for each in arrays)
    edge = math.inf if limit is None else 0.99 * limit  # Values that have just left it count too.
    if largest >= edge and (share := _share_beyond(arrays, edge)) >= _SHARE_AT_LIMIT:
        return (
            f"{share:.0%} of the weights sit at their limit of ±{limit:g}, where they cannot learn "
            "on. Raise limit if the task needs larger weights. Otherwise they are running away: "
            "lower the learning rates, and keep calibrate=True on uneven sensors."
        )
    if largest > _RUNAWAY:
        return (
            f"The weights have run away, to ±{largest:.3g}. Lower the learning rates or set "
            "limit, and keep calibrate=True on uneven sensors."
        )
    return ""


def _share_beyond(arrays: Sequence[np.ndarray], edge: float) -> float:
    return sum((abs(x) >= edge).sum() for x in arrays) / sum(x.size for x in arrays)
