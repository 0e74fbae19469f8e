"""One phase of SAL: measure, estimate the gap, update."""

import math
from typing import NamedTuple


class Goal(NamedTuple):
    """When a layer's phase ends.

    Attributes:
        steps: The steps that each synapse gets in any case.
        tolerance: The phase then goes on until the spikes show this angle, in degrees.
        expected_gap: |W − B| / |B| as far as it is known beforehand.
        allowed_gap: An update closes as much of the measured gap as leaves this one, if that is
            more than the share that leaves the least. B then lags less, and is noisier.
    """

    steps: int = 0
    tolerance: float | None = None
    expected_gap: float = math.inf
    allowed_gap: float = 0.0
