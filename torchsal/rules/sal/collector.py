"""Put the results of the calibrated rule together, from all batches and blocks of a phase.

They stay on the device until the last batch has been launched, and are then read at once. So the
host prepares each batch while a GPU still works on the one before.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal.constants import TINY
from torchsal.rules.sal.jobs import Part, Result


class Findings(NamedTuple):
    """What the calibrated rule has found of a part: numbers, or a tensor with one for each part.

    Attributes:
        rms: That of the new B.
        has_failed: Whether a tile has had no update without locking up.
    """

    gap: Any
    peak: Any
    rms: Any
    spikes: Any
    back_off: Any
    has_failed: Any


class Collector:
    """Takes in batch after batch, and then gives each layer's result."""

    def __init__(self) -> None:
        self._parts: list[tuple[Part, int]] = []
        self._tables: list[Tensor] = []
        self._values: dict[str, dict[str, Tensor]] = {}

    def add(
        self,
        batch: Sequence[Part],
        findings: Findings,
        steps: Sequence[int],
        values: Mapping[str, Sequence[Tensor]],
    ) -> None:
        """``values`` has each part's flat "feedback" and, if its synapses are damped, "rates"."""
        self._parts += zip(batch, steps, strict=True)
        self._tables.append(torch.stack(findings, dim=1))
        for kind, pieces in values.items():
            for (name, _, block), piece in zip(batch, pieces, strict=True):
                own = self._values.setdefault(name, {})
                own[kind] = block.put(piece, own.get(kind))

    def results(self, ranks: Ranks) -> dict[str, Result]:
        if not self._parts:
            return {}
        table = torch.cat([each.to(self._tables[0].device) for each in self._tables])
        layers: dict[str, list[tuple[int, int, Findings]]] = {}
        for (part, steps), row in zip(self._parts, ranks.first_tensor(table).tolist(), strict=True):
            size = math.prod(part.block.shape)
            layers.setdefault(part.name, []).append((size, steps, Findings(*row)))
        return {name: _joined(name, parts, self._values[name]) for name, parts in layers.items()}


def _joined(
    name: str, parts: Sequence[tuple[int, int, Findings]], values: Mapping[str, Tensor]
) -> Result:
    """Return a layer's result, from the synapses, the steps and the findings of its parts."""
    sizes, steps, found = zip(*parts, strict=True)
    norms = [x.rms * math.sqrt(size) for x, size in zip(found, sizes, strict=True)]
    gaps = [x.gap * norm if norm else x.gap for x, norm in zip(found, norms, strict=True)]
    gap = found[0].gap if len(parts) == 1 else math.hypot(*gaps) / (math.hypot(*norms) + TINY)
    peak = math.nan if any(math.isnan(x.peak) for x in found) else max(x.peak for x in found)
    memory: dict[str, Any] = {"back_off": sum(x.back_off for x in found) / len(found)}
    memory |= {"rates": values["rates"]} if "rates" in values else {}
    warning = ""
    if any(spent and x.has_failed for spent, x in zip(steps, found, strict=True)):
        warning = (
            f"The neurons of layer {name!r} were silent or saturated for a whole phase, which was "
            "thrown away. SAL lowers the gain by itself; if the angle does not fall, pass a "
            "smaller gain."
        )
    spikes = round(sum(x.spikes for x in found))
    return Result(values["feedback"], peak, gap, max(steps), spikes, memory, warning=warning)
