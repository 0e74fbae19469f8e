"""Strips of neurons that each run through all time, and the products of a recurrent layer.

A strip's state stays in cache, and no thread waits for another. Forward, a recurrent product adds
one row of weights for each spike. Backward, the errors are dense, and four samples share each load
of B.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel, simd
from torchsal.engine.kernels.firing import LANES
from torchsal.engine.kernels.rows import (
    PADDING,
    add_float_rows,
    aligned_zeros,
    append_byte,
    clear,
    floats,
    padded,
)
from torchsal.engine.kernels.simd import (
    bits,
    full,
    load,
    load_first,
    lowest_bit,
    pointer,
    prefetch,
    store,
    store_first,
)
from torchsal.engine.kernels.threads import run_briefly

#: The samples of a recurrent layer that share each load of its feedback weights.
SAMPLES = 4
# Wide strips read memory in long runs. Narrow ones keep their history in cache.
_WIDEST, _NARROWEST, _HISTORY = 1024, 256, 2**17
_TINY = np.float32(1e-25)
# Four sums of this many columns must stay in registers.
_PANEL = 64 if simd.HAS_WIDE_REGISTERS else 16
# The errors of this many steps and samples stay in cache while all senders use them.
_BLOCK = 128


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

    @property
    def number(self) -> int:
        """The number of strips."""
        return -(-self.width // (self.parts * self.size))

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
        cost = self.steps * self.width * (1 + (self.parts > 1) * self.size // 32)
        run_briefly(work, self.number, cost)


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


def in_panels(matrix: Tensor | None) -> np.ndarray:
    """Cut a matrix into ``(panels, rows, columns)``, so that a product reads memory in order."""
    if matrix is None:
        return np.empty((0, 0, _PANEL), np.float32)
    rows = torch.from_numpy(in_rows(matrix))
    panels = aligned_zeros((rows.shape[1] // _PANEL, len(rows), _PANEL), np.float32)
    torch.from_numpy(panels).copy_(rows.unflatten(1, (-1, _PANEL)).transpose(0, 1))
    return panels


def in_rows(matrix: Tensor | None) -> np.ndarray:
    """Copy a square matrix into aligned, padded rows. None gives an empty array."""
    if matrix is None:
        return np.empty((0, 0), np.float32)
    rows = aligned_zeros((len(matrix), padded(len(matrix))), np.float32)
    torch.from_numpy(rows)[:, : len(matrix)] = matrix.detach()
    return rows


@inlined
def note_spikes(fired: Any, count: int, mask: int, i: int, end: int) -> int:
    """Append the neurons from ``i`` on whose bits are set. ``fired`` needs 16 spare places."""
    mask &= (1 << min(end - i, 16)) - 1
    count = append_byte(fired, count, mask & 255, i)
    return append_byte(fired, count, mask >> 8, i + 8)


@inlined
def send_spikes(out: Any, rows: np.ndarray, fired: Any, count: int) -> None:
    """Set ``out`` to the sum of the senders' rows."""
    clear(out, rows.shape[1])
    add_float_rows(out, rows.shape[1], pointer(rows, 0), rows.shape[1], fired, count)


@inlined
def send_errors(out: Any, panels: np.ndarray, errors: Any) -> None:
    """``out`` = ``errors`` · B, for the four samples of a strip."""
    size, room = panels.shape[1], len(panels) * _PANEL
    for panel in range(len(panels)):
        first = second = third = fourth = full(0, np.float32, _PANEL)
        rows = pointer(panels, panel * size * _PANEL)
        for o in range(size):
            row = load(rows, o * _PANEL, _PANEL)
            first, second = first + row * errors[o], second + row * errors[room + o]
            third, fourth = third + row * errors[2 * room + o], fourth + row * errors[3 * room + o]
        store(out, panel * _PANEL, first)
        store(out, panel * _PANEL + room, second)
        store(out, panel * _PANEL + 2 * room, third)
        store(out, panel * _PANEL + 3 * room, fourth)


def spike_gradient(errors: Tensor, spikes: Tensor) -> Tensor:
    """Compute errorsᵀ · spikes, for errors ``(rows, out)`` and binary spikes ``(rows, in)``."""
    (_, outputs), (_, inputs) = errors.shape, spikes.shape
    sums = aligned_zeros((inputs, padded(outputs)), np.float32)
    arrays = floats(errors), floats(spikes)

    def work(first: int, end: int) -> None:
        block = aligned_zeros((_BLOCK, sums.shape[1] + LANES), np.float32)
        _gather(*arrays, block, np.empty((LANES, _BLOCK + 1), np.int32), sums, first, end)

    # Each share copies all the errors, so there is only one for each thread.
    run_briefly(work, -(-inputs // LANES), spikes.numel() * outputs // 128, shares=1)
    return torch.from_numpy(sums)[:, :outputs].T.to(errors.device, errors.dtype).contiguous()


@kernel
def _gather(
    errors: np.ndarray,
    spikes: np.ndarray,
    block: np.ndarray,
    lists: np.ndarray,
    sums: np.ndarray,
    first_group: int,
    end_group: int,
) -> None:
    """Add each sender's errors to its row of ``sums``, for groups of ``LANES`` senders.

    The rows are taken a block at a time. The block's errors are copied into padded memory. For each
    group, ``lists`` then gets a row for each sender: a count, followed by the rows of the block on
    which it fired. Those rows of errors are summed in registers.
    """
    (rows, outputs), inputs, stride = errors.shape, spikes.shape[1], block.shape[1]
    for start in range(0, rows, _BLOCK):
        length = min(_BLOCK, rows - start)
        for row in range(length):
            given = pointer(errors, (start + row) * outputs)
            for i in range(0, outputs, LANES):
                store(pointer(block, row * stride), i, read(given, i, outputs, outputs))
        for first in range(first_group * LANES, end_group * LANES, LANES):
            for lane in range(LANES):
                lists[lane, 0] = 0
            for row in range(length):
                senders = pointer(spikes, (start + row) * inputs)
                mask = bits(read(senders, first, inputs, LANES) > 0.0)
                while mask:
                    own, mask = pointer(lists, lowest_bit(mask) * (_BLOCK + 1)), mask & (mask - 1)
                    own[0] += 1
                    own[own[0]] = row
            for lane in range(min(LANES, inputs - first)):
                own = pointer(lists, lane * (_BLOCK + 1))
                total = pointer(sums, (first + lane) * sums.shape[1])
                add_float_rows(
                    total, sums.shape[1], pointer(block, 0), stride, pointer(own, 1), own[0]
                )
