"""A cortical microcircuit that is shown patterns. ``Microcircuit`` has the equations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: What learns: nothing, W, W with B as its copy, or B by SAL.
REST, LEARN, LEARN_AND_COPY, ALIGN = range(4)
#: What a substrate scales: a step of W, that step in its copy, and SAL's two terms.
ON_WEIGHT, ON_COPY, ON_CAUSAL, ON_ACAUSAL = range(4)


class Circuit(NamedTuple):
    """The sequences have an entry for each layer. A backend changes W and B in place."""

    weights: Sequence[np.ndarray]  # (out, in)
    feedbacks: Sequence[np.ndarray]  # (out, in)
    biases: Sequence[np.ndarray]
    lrs: Sequence[float]
    sal_lr: float
    apical: float
    nudge: float
    tau_ref: int
    steps: int  # of each pattern
    span: int  # the steps over which a neuron averages its potentials
    mode: int
    factors: Sequence[np.ndarray] | None = None  # (4, out, in) on a substrate

    @property
    def widths(self) -> list[int]:
        return [self.weights[0].shape[1], *map(len, self.weights)]
