"""The two populations of RDD and STDWI, on the CPU in float64.

A stimulus drives the lower population, whose spikes reach the upper one through the weights W̃.
docs/rdd-stdwi.md has the equations, and ``reference`` documents a backend's three functions.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsal.engine.backend import load_backend


class Drive(NamedTuple):
    """In each block of steps, a fresh fifth of the lower neurons get spikes."""

    block: int
    #: The chances that a driven neuron gets at least 1, 2, ... spikes in a step.
    tails: Sequence[float]


def driven_count(neurons: int) -> int:
    return -(-neurons // 5)


#: A Poisson count of mean 0.2, as far as 31 bits resolve.
RDD_DRIVE = Drive(
    100,
    [
        sum(math.exp(-0.2) * 0.2**count / math.factorial(count) for count in range(least, 20))
        for least in range(1, 8)
    ],
)
STDWI_DRIVE = Drive(400, [0.05])
RDD_REFRACTORY = 3


def load(backend: str | None) -> Any:
    """Return the module with a backend's ``stimulus``, ``fit_lines`` and ``infer_weights``."""
    return load_backend("stimulation", backend)
