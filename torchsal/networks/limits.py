"""Tell when a network's weights have left the range in which it can learn."""

from collections.abc import Sequence

import numpy as np

# A few values may touch the limit by chance.
_SHARE_AT_LIMIT = 0.05
# One such weight holds its neuron on or off, whatever else the neuron receives.
_RUNAWAY = 100.0


def limit_warning(arrays: Sequence[np.ndarray], limit: float | None) -> str:
    """Describe weights that sit at their limit or have run away. The text is empty if none do."""
    sizes = np.concatenate([abs(each).ravel() for each in arrays])
    # On a grid, the levels next to the limit count too.
    if limit is not None and (share := np.mean(sizes >= 0.99 * limit)) >= _SHARE_AT_LIMIT:
        return (
            f"{share:.0%} of the weights sit at their limit of ±{limit:g}, where they cannot learn "
            "on. Raise limit if the task needs larger weights. Otherwise they are running away: "
            "lower the learning rates, and keep calibrate=True on uneven sensors."
        )
    if sizes.max(initial=0) > _RUNAWAY:
        return (
            f"The weights have run away, to ±{sizes.max():.3g}. Lower the learning rates or set "
            "limit, and keep calibrate=True on uneven sensors."
        )
    return ""
