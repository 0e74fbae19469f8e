"""Aligned and padded arrays, and the one sparse product: list the spikes, add a row for each."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined
from torchsal.engine.kernels.simd import convert, count_bits, full, load, lowest_bit, pointer, store

ALIGNMENT = 64
#: Rows are padded to a multiple of this many columns.
PADDING = 64
#: Sums are kept in 16 bits, so each type's largest entry limits how many rows one sum may take.
LEVELS: dict[type, int] = {np.int16: 1023, np.int8: 127}
_LARGEST_SUM = 2**15 - 1

# For each byte, the positions of its set bits.
_SET_BITS = np.array(
    [[*(bit for bit in range(8) if byte >> bit & 1), *[0] * 8][:8] for byte in range(256)], np.uint8
)


def aligned_zeros(shape: int | tuple[int, ...], dtype: type) -> np.ndarray:
    """Allocate zeros that start on a cache line. A vector across two lines costs two loads."""
    return _aligned(np.zeros, shape if isinstance(shape, tuple) else (shape,), dtype)


def empty_floats(*shape: int) -> np.ndarray:
    """Allocate float32 that starts on a cache line, for a kernel that writes every element.

    NumPy asks Linux for huge pages for a large array, so the first write to it is several times
    cheaper than to a tensor from ``torch.empty``.
    """
    return _aligned(np.empty, shape, np.float32)


def _aligned(allocate: Callable[..., Any], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    raw = allocate(math.prod(shape) * np.dtype(dtype).itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % ALIGNMENT)


def floats(tensor: Tensor) -> np.ndarray:
    """Return a tensor as a contiguous float32 array, without a copy if it already is one."""
    return tensor.detach().to("cpu", torch.float32).contiguous().numpy()


def padded(columns: int, multiple: int = PADDING) -> int:
    return -(-columns // multiple) * multiple


def places_of(sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Lay padded populations side by side. Return their starts and end, and each neuron's place."""
    starts = np.cumsum([0, *map(padded, sizes)], dtype=np.int64)
    places = [start + np.arange(size) for start, size in zip(starts, sizes, strict=False)]
    return starts, np.concatenate(places)


def rows_per_sum(dtype: type) -> int:
    return _LARGEST_SUM // LEVELS[dtype]


@inlined
def append_bits(indices: Any, count: int, mask: int, first: int) -> int:
    """Append ``first`` + the position of each set bit to a list, and return its new length."""
    while mask:
        indices[count] = first + lowest_bit(mask)
        count, mask = count + 1, mask & (mask - 1)
    return count


@inlined
def append_byte(indices: Any, count: int, byte: int, first: int) -> int:
    """Do :func:`append_bits` for a byte without a branch. It always writes 8 entries."""
    store(indices, count, convert(load(pointer(_SET_BITS, 0), 8 * byte, 8), np.int32) + first)
    return count + count_bits(byte)


def strip_adder(lanes: int, accumulator: type) -> Any:
    """Build a loop that keeps the sums of ``lanes`` columns in registers."""

    @inlined
    def add_strip(out: Any, matrix: Any, stride: int, indices: Any, first: int, end: int) -> None:
        total = full(0, accumulator, lanes)
        for k in range(first, end):
            total = total + convert(load(matrix, indices[k] * stride, lanes), accumulator)
        store(out, 0, load(out, 0, lanes) + convert(total, np.float32))

    return add_strip


_add_256, _add_128, _add_64 = (strip_adder(lanes, np.int16) for lanes in (256, 128, 64))


@inlined
def add_rows(out: Any, matrix: Any, width: int, indices: Any, count: int, per_sum: int) -> None:
    """Add the rows ``indices[:count]`` of an integer matrix to the floats ``out[:width]``."""
    first = 0
    while first < count:
        end = min(first + per_sum, count)
        column = 0
        while column + 256 <= width:
            _add_256(pointer(out, column), pointer(matrix, column), width, indices, first, end)
            column += 256
        if column + 128 <= width:
            _add_128(pointer(out, column), pointer(matrix, column), width, indices, first, end)
            column += 128
        if column < width:
            _add_64(pointer(out, column), pointer(matrix, column), width, indices, first, end)
        first = end
