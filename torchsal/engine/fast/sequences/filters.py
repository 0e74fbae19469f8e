"""The PSP filter Σ_{d≥1} κ(d) · x(t − d), computed from a ring buffer of the latest steps."""

from typing import Any

import numpy as np
from torch import Tensor

from torchsal.engine.fast.firing import LANES
from torchsal.engine.fast.helpers import simd
from torchsal.engine.fast.helpers.compiled import inlined, kernel
from torchsal.engine.fast.helpers.rows import PADDING
from torchsal.engine.fast.helpers.simd import empty_floats, load, pointer, store
from torchsal.engine.fast.sequences.strips import Strips, extent, floats, like, read, write


def filtered(signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
    """Filter a sequence. With ``backward``, time runs the other way, which gives the gradient."""
    strips, given, values = Strips.of(signal, None), floats(signal), floats(psp)
    out = empty_floats(*given.shape)

    def work(first: int, end: int) -> None:
        sums = simd.aligned_zeros(strips.scratch, np.float32)
        _filter(strips, given, values, backward, out, new_ring(values, strips), sums, first, end)

    strips.run(work)
    return like(signal, out)


def new_ring(psp: np.ndarray, strips: Strips) -> np.ndarray:
    """Allocate a ring with a row for each lag.

    The rows are a little longer than a strip, so that they fall into different cache sets.
    """
    return simd.aligned_zeros((max(len(psp), 1), strips.scratch + LANES), np.float32)


@inlined
def ring_row(ring: np.ndarray, step: int) -> Any:
    """Point to the row that holds this step's input."""
    return pointer(ring, step % len(ring) * ring.shape[1])


@inlined
def sum_ring(out: Any, ring: np.ndarray, psp: np.ndarray, step: int) -> None:
    """Write this step's filtered values to ``out``, from the rows of the steps before it."""
    stride, heights, rows = ring.shape[1], pointer(psp, 0), pointer(ring, 0)
    lags, head = min(len(psp), step), step % len(ring)
    for i in range(0, stride - LANES, PADDING):
        total, row = simd.full(0, np.float32, PADDING), head
        for lag in range(lags):
            row = (row if row else len(ring)) - 1
            total = total + load(rows, row * stride + i, PADDING) * heights[lag]
        store(out, i, total)


@kernel
def _filter(
    strips: Strips,
    signal: np.ndarray,
    psp: np.ndarray,
    backward: bool,
    out: np.ndarray,
    ring: np.ndarray,
    sums: np.ndarray,
    first_strip: int,
    end_strip: int,
) -> None:
    ahead = -strips.width if backward else strips.width
    for strip in range(first_strip, end_strip):
        first, size = extent(strips, strip, 0)
        for step in range(strips.steps):
            at = (strips.steps - 1 - step if backward else step) * strips.width + first
            sum_ring(pointer(sums, 0), ring, psp, step)
            row = ring_row(ring, step)
            for i in range(0, size, LANES):
                store(row, i, read(pointer(signal, at), i, size, ahead))
                write(pointer(out, at), i, size, load(pointer(sums, 0), i, LANES), ahead)
