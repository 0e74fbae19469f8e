"""The one sparse product of this backend: list the spikes, then add up one row for each."""

from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined
from torchsal.engine.fast.helpers.simd import convert, count_bits, full, load, pointer, store

#: Rows are padded to a multiple of this many columns.
PADDING = 64
#: Sums are kept in 16 bits, so each type's largest entry limits how many rows one sum may take.
LEVELS: dict[type, int] = {np.int16: 1023, np.int8: 127}
_LARGEST_SUM = 2**15 - 1

#: For each byte, the positions of its set bits.
SET_BITS = np.array(
    [[*(bit for bit in range(8) if byte >> bit & 1), *[0] * 8][:8] for byte in range(256)], np.uint8
)


def padded(columns: int) -> int:
    return -(-columns // PADDING) * PADDING


def rows_per_sum(dtype: type) -> int:
    return _LARGEST_SUM // LEVELS[dtype]


@inlined
def append_set_bits(indices: Any, count: int, byte: int, first: int, set_bits: Any) -> int:
    """Append ``first`` + the position of each set bit, without a branch. Writes 8 entries."""
    store(indices, count, convert(load(set_bits, 8 * byte, 8), np.int32) + first)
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
