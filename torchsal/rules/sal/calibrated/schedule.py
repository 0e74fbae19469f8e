"""When each layer gets a phase, if the user has not said.

A phase leaves a gap between W and B, which its spikes have measured. The optimizer's steps then
widen that gap by as much as they add up to. A layer is due when the two together come near the
tolerance. W is never compared with B, and nothing here reads a clock.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.calibrated.weight_probe import WeightProbe

#: The optimizer steps between two checks of how far W has moved.
CHECK_EVERY = 25
_LONGEST_WAIT = 1000
# The cosine between the gap that a phase leaves and W's next steps. It is above 0 because B lags
# behind in the direction in which W is heading.
_LAG = 0.15

#: What a layer's last phase has left: its ``step``, its ``gap``, and a snapshot as ``weights``.
Mark: TypeAlias = Mapping[str, Any]
#: Layers by name, each with its mark and its present step.
Candidates: TypeAlias = Mapping[str, tuple[ReciprocalLayer, Mark, int]]


def target_angle(tolerance: float, synapses: Any) -> Any:
    """Return the angle to aim for, which leaves room for the error in the estimate of a gap."""
    return tolerance * (0.94 - np.minimum(4 / np.sqrt(synapses), 0.15))


def mark_of(layer: ReciprocalLayer, step: int, gap: float) -> Mark:
    """Record that a phase at this optimizer step has left this |W − B| / |B|."""
    return {"step": step, "gap": gap, "weights": WeightProbe.snapshot(layer)}


@dataclass(frozen=True)
class Schedule:
    """Tells which of the layers that have had a phase need another.

    Attributes:
        tolerance: The angle to stay under, in degrees.
        rest: The optimizer steps that a layer waits at least after a phase.
        missed: The share of each of W's steps that B does not take.
    """

    tolerance: float
    rest: int
    missed: float

    def due(self, candidates: Candidates) -> list[str]:
        """Return the layers whose gap would be too wide before the next check.

        A gap of NaN counts as too wide, so that the phase names the layer that has diverged.
        """
        waits = {name: step - mark["step"] for name, (_, mark, step) in candidates.items()}
        rested = {name: each for name, each in candidates.items() if waits[name] >= self.rest}
        gaps = self.expected_gaps(rested, ahead=CHECK_EVERY // 2)
        return [
            name
            for name, (layer, _, _) in rested.items()
            if waits[name] >= _LONGEST_WAIT
            or not math.degrees(math.atan(gaps[name]))
            <= target_angle(self.tolerance, layer.feedback.numel())
        ]

    def expected_gaps(self, candidates: Candidates, ahead: int = 0) -> dict[str, float]:
        """Return each layer's |W − B| / |B| as it will be so many optimizer steps ``ahead``."""
        snapshots = [(layer, mark["weights"]) for layer, mark, _ in candidates.values()]
        movements, gaps = WeightProbe.movement(snapshots) if snapshots else [], {}
        for (name, (_, mark, step)), moved in zip(candidates.items(), movements, strict=True):
            missed = self.missed * (moved * (1 + ahead / max(step - mark["step"], 1)))
            gaps[name] = math.sqrt(mark["gap"] * (mark["gap"] + 2 * _LAG * missed) + missed**2)
        return gaps
