"""A ``(steps, width)`` sequence is cut into strips of neurons, which each run through all time.

A strip's state stays in cache, and no thread waits for another.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.firing import LANES
from torchsal.engine.fast.helpers.compiled import Work, inlined, run_briefly
from torchsal.engine.fast.helpers.rows import PADDING, padded
from torchsal.engine.fast.helpers.simd import full, load, load_first, prefetch, store, store_first

#: The samples of a recurrent layer that share each load of its feedback weights.
SAMPLES = 4
# Wide strips read memory in long runs. Narrow ones keep their history in cache.
_WIDEST, _NARROWEST, _HISTORY = 1024, 256, 2**17
_TINY = np.float32(1e-25)


class Strips(NamedTuple):
    """A strip has ``parts`` runs of ``size`` neurons. In scratch memory, each takes ``room``."""

    steps: int
    width: int
    parts: int
    size: int
    room: int

    @property
    def scratch(self) -> int:
        return self.parts * self.room


def strips_of(sequence: Tensor, recurrent: Tensor | None) -> Strips:
    steps, width = sequence.shape
    if recurrent is not None:
        return Strips(steps, width, SAMPLES, len(recurrent), padded(len(recurrent)))
    size = min(max(_HISTORY // steps // PADDING * PADDING, _NARROWEST), _WIDEST, padded(width))
    return Strips(steps, width, 1, size, size)


def run_strips(work: Work, strips: Strips) -> None:
    count = -(-strips.width // (strips.parts * strips.size))
    cost = strips.steps * strips.width * (1 + (strips.parts > 1) * strips.size // 32)
    run_briefly(work, count, cost)


def floats(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float32).contiguous().numpy()


def like(given: Tensor, result: np.ndarray) -> Tensor:
    return torch.from_numpy(result).to(given.device, given.dtype)


@inlined
def extent(strips: Strips, strip: int, part: int) -> tuple[int, int]:
    """The first neuron of a part, and how many it has."""
    first = (strip * strips.parts + part) * strips.size
    return first, max(min(strips.size, strips.width - first), 0)


@inlined
def read(source: Any, i: int, end: int, ahead: int = 0) -> Any:
    """A vector of a user's tensor, with zeros from ``end`` on. The next is ``ahead`` by this."""
    prefetch(source, i + ahead)
    if i + LANES <= end:
        return load(source, i, LANES)
    return load_first(source, i, end - i, full(0, np.float32, LANES))


@inlined
def write(target: Any, i: int, end: int, values: Any, ahead: int = 0) -> None:
    prefetch(target, i + ahead)
    if i + LANES <= end:
        store(target, i, values)
    else:
        store_first(target, i, end - i, values)


@inlined
def flushed(values: Any) -> Any:
    """What decays for long would otherwise turn into slow subnormal numbers."""
    return values + _TINY - _TINY
