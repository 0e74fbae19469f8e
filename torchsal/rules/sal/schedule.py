"""When each layer gets its spikes, if the user has not said.

A phase leaves a gap that its spikes have measured. The optimizer's steps then widen it, by as much
as they add up to. Neither is found from W − B, and nothing here reads a clock.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer

#: Optimizer steps between two looks at how far the steps have led.
LOOK_EVERY = 25
_LONGEST_WAIT, _WATCHED_SYNAPSES = 1000, 2048
# What is left of a gap lies partly where W was heading, and so adds up with the next steps.
_LAG = 0.15

#: What a layer's last phase left: its ``step`` and ``gap``, and some of its weights.
Mark: TypeAlias = Mapping[str, Any]
#: Layers by name, each with its mark and its present step.
Candidates: TypeAlias = Mapping[str, tuple[ReciprocalLayer, Mark, int]]


def aimed_at(tolerance: float, synapses: Any) -> Any:
    """The angle to stay under. The estimate of a gap has an error, the more so in a small layer."""
    return tolerance * (0.94 - np.minimum(4 / np.sqrt(synapses), 0.15))


def mark_of(layer: ReciprocalLayer, step: int, gap: float) -> Mark:
    return {"step": step, "gap": gap, "weights": _watched(layer)}


@dataclass(frozen=True)
class Schedule:
    """Tells which of the layers that have had a phase need another.

    Attributes:
        rest: the steps that a layer waits at least after a phase.
        missed: the share of each step that B does not take.
    """

    tolerance: float
    rest: int
    missed: float

    def due(self, candidates: Candidates) -> list[str]:
        """Those whose gap would be too wide before the next look. NaN is, and so gets named."""
        waits = {name: step - mark["step"] for name, (_, mark, step) in candidates.items()}
        rested = {name: each for name, each in candidates.items() if waits[name] >= self.rest}
        gaps = self.expected_gaps(rested, ahead=LOOK_EVERY // 2)
        return [
            name
            for name, (layer, _, _) in rested.items()
            if waits[name] >= _LONGEST_WAIT
            or not math.degrees(math.atan(gaps[name]))
            <= aimed_at(self.tolerance, layer.feedback.numel())
        ]

    def expected_gaps(self, candidates: Candidates, ahead: int = 0) -> dict[str, float]:
        """Each one's |W − B| / |B|, so many steps ``ahead``. One read fetches them all."""
        if not candidates:
            return {}
        changes = []
        for layer, mark, _ in candidates.values():
            now = _watched(layer)
            changes.append(torch.stack([now - mark["weights"].to(now.device), now]))
        values = torch.cat([x.to(changes[0].device) for x in changes], dim=1).cpu().numpy()
        starts = np.cumsum([0, *(x.shape[1] for x in changes[:-1])])
        squares = np.add.reduceat(values.astype(np.float64) ** 2, starts, axis=1).T.tolist()
        gaps = {}
        for (name, (_, mark, step)), (change, size) in zip(
            candidates.items(), squares, strict=True
        ):
            moved = math.sqrt(change / max(size, 1e-300)) * (
                1 + ahead / max(step - mark["step"], 1)
            )
            gap, moved = mark["gap"], self.missed * moved
            gaps[name] = math.sqrt(gap * (gap + 2 * _LAG * moved) + moved**2)
        return gaps


def _watched(layer: ReciprocalLayer) -> Tensor:
    """A few of the weights. They tell the size of the steps, and never reach B."""
    weight = layer.present_weight()
    return weight.take(_places(weight.numel(), weight.device)).float()


@lru_cache(maxsize=256)
def _places(synapses: int, device: torch.device) -> Tensor:
    count = min(synapses, _WATCHED_SYNAPSES)
    places = np.random.default_rng(0).choice(synapses, count, replace=False)
    return torch.from_numpy(np.sort(places)).to(device)
