"""A ``(steps, width)`` sequence is cut into strips of neurons, which each run through all time.

A strip's state stays in cache, and no thread waits for another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.firing import LANES
from torchsal.engine.fast.helpers.compiled import inlined, run_briefly
from torchsal.engine.fast.helpers.rows import PADDING, padded
from torchsal.engine.fast.helpers.simd import full, load, load_first, prefetch, store, store_first

#: The samples of a recurrent layer that share each load of its feedback weights.
SAMPLES = 4
# Wide strips read memory in long runs. Narrow ones keep their history in cache.
_WIDEST, _NARROWEST, _HISTORY = 1024, 256, 2**17
_TINY = np.float32(1e-25)


class Strips(NamedTuple):
    """How a ``(steps, width)`` sequence is cut into strips.

    A strip has ``parts`` runs of ``size`` neurons. Without recurrence it is a single run of any
    neighbouring neurons. With recurrence a part is one whole sample, since its neurons depend on
    each other. In scratch memory a part is padded to ``room`` neurons, a whole number of vectors.
    """

    steps: int
    width: int
    parts: int
    size: int
    room: int

    @property
    def scratch(self) -> int:
        """The padded number of neurons in one strip."""
        return self.parts * self.room

    @classmethod
    def of(cls, sequence: Tensor, recurrent: Tensor | None) -> Self:
        """Choose the strips for a sequence, given its ``recurrent`` weights if it has any."""
        steps, width = sequence.shape
        if recurrent is not None:
            return cls(steps, width, SAMPLES, len(recurrent), padded(len(recurrent)))
        size = min(max(_HISTORY // steps // PADDING * PADDING, _NARROWEST), _WIDEST, padded(width))
        return cls(steps, width, 1, size, size)

    def run(self, work: Callable[[int, int], None]) -> None:
        """Call ``work(first, end)`` to cover all strips. Recurrence costs more in a wider layer."""
        count = -(-self.width // (self.parts * self.size))
        cost = self.steps * self.width * (1 + (self.parts > 1) * self.size // 32)
        run_briefly(work, count, cost)


def floats(tensor: Tensor) -> np.ndarray:
    """Return a tensor as a contiguous float32 array, without a copy if it already is one."""
    return tensor.detach().to("cpu", torch.float32).contiguous().numpy()


def like(given: Tensor, result: np.ndarray) -> Tensor:
    """Return a kernel's result as a tensor with the device and dtype of ``given``."""
    return torch.from_numpy(result).to(given.device, given.dtype)


@inlined
def extent(strips: Strips, strip: int, part: int) -> tuple[int, int]:
    """Return the first neuron of a part, and how many it has. The last parts may be empty."""
    first = (strip * strips.parts + part) * strips.size
    return first, max(min(strips.size, strips.width - first), 0)


@inlined
def read(source: Any, i: int, end: int, ahead: int = 0) -> Any:
    """Load a vector from unpadded memory, with zeros from ``end`` on.

    ``ahead`` is the distance to the same neurons on the next step, which are prefetched.
    """
    prefetch(source, i + ahead)
    if i + LANES <= end:
        return load(source, i, LANES)
    return load_first(source, i, end - i, full(0, np.float32, LANES))


@inlined
def write(target: Any, i: int, end: int, values: Any, ahead: int = 0) -> None:
    """Store a vector in unpadded memory, but nothing from ``end`` on. See :func:`read`."""
    prefetch(target, i + ahead)
    if i + LANES <= end:
        store(target, i, values)
    else:
        store_first(target, i, end - i, values)


@inlined
def flushed(values: Any) -> Any:
    """Round tiny values to 0, since long decays would end in slow subnormal numbers."""
    return values + _TINY - _TINY
