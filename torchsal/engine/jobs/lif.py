"""The LIF populations of RDD and STDWI. docs/rdd-stdwi.md has the equations."""

import math
from collections.abc import Sequence
from typing import NamedTuple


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
