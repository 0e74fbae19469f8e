"""A cortical microcircuit that is shown patterns. ``Microcircuit`` has the equations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsal.engine.backend import load_backend

#: What learns: nothing, W, W with B as its copy, or B by SAL.
REST, LEARN, LEARN_AND_COPY, ALIGN = range(4)
#: What a substrate scales: a step of W, that step in its copy, and SAL's two terms.
ON_WEIGHT, ON_COPY, ON_CAUSAL, ON_ACAUSAL = range(4)


class Circuit(NamedTuple):
    """The sequences have an entry for each layer. A backend changes W, B and b in place."""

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
    bias_lrs: Sequence[float] | None = None  # A bias learns as a weight whose sender fires every τ.
    limit: float = math.inf  # W, B and b are clipped to ± this after each pattern that learns.

    @property
    def widths(self) -> list[int]:
        return [self.weights[0].shape[1], *map(len, self.weights)]

    def clip(self, *arrays: np.ndarray) -> None:
        """Apply the limit in place, to these arrays or else to the circuit's own."""
        if self.limit < math.inf and self.mode != REST:
            for each in arrays or (*self.weights, *self.feedbacks, *self.biases):
                each.clip(-self.limit, self.limit, out=each)


def present(
    circuit: Circuit,
    voltages: np.ndarray,
    targets: np.ndarray | None,
    seeds: Sequence[int],
    backend: str | None,
) -> np.ndarray:
    """Show each row of ``voltages`` in turn, on the CPU in float64, and return the read-outs."""
    return load_backend("circuit", backend).present(circuit, voltages, targets, seeds)
