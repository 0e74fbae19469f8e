"""A recurrent layer's products within one step.

Forward, the input is spikes, so the product adds one row of weights for each. Backward, the
errors are dense, and four samples share each load of B.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.helpers import simd
from torchsal.engine.fast.helpers.compiled import inlined
from torchsal.engine.fast.helpers.rows import (
    PADDING,
    SET_BITS,
    append_set_bits,
    padded,
    strip_adder,
)
from torchsal.engine.fast.helpers.simd import load, pointer, store

# Four sums of this many columns must stay in registers.
_PANEL = 64 if simd.HAS_WIDE_REGISTERS else 16
_add_128, _add_64 = (strip_adder(lanes, np.float32) for lanes in (128, PADDING))


def in_panels(matrix: Tensor | None) -> np.ndarray:
    """Cut a matrix into ``(panels, rows, columns)``, so that a product reads memory in order."""
    if matrix is None:
        return np.empty((0, 0, _PANEL), np.float32)
    rows = torch.from_numpy(in_rows(matrix))
    panels = simd.aligned_zeros((rows.shape[1] // _PANEL, len(rows), _PANEL), np.float32)
    torch.from_numpy(panels).copy_(rows.unflatten(1, (-1, _PANEL)).transpose(0, 1))
    return panels


def in_rows(matrix: Tensor | None) -> np.ndarray:
    """Copy a square matrix into aligned, padded rows. None gives an empty array."""
    if matrix is None:
        return np.empty((0, 0), np.float32)
    rows = simd.aligned_zeros((len(matrix), padded(len(matrix))), np.float32)
    torch.from_numpy(rows)[:, : len(matrix)] = matrix.detach()
    return rows


@inlined
def note_spikes(fired: Any, count: int, mask: int, i: int, end: int) -> int:
    """Append the neurons from ``i`` on whose bits are set. ``fired`` needs 16 spare places."""
    mask &= (1 << min(end - i, 16)) - 1
    count = append_set_bits(fired, count, mask & 255, i, pointer(SET_BITS, 0))
    return append_set_bits(fired, count, mask >> 8, i + 8, pointer(SET_BITS, 0))


@inlined
def add_spikes(out: Any, room: int, rows: Any, stride: int, fired: Any, count: int) -> None:
    """Add the first ``room`` columns of the rows ``fired[:count]`` to ``out``."""
    column = 0
    while column + 128 <= room:
        _add_128(pointer(out, column), pointer(rows, column), stride, fired, 0, count)
        column += 128
    if column < room:
        _add_64(pointer(out, column), pointer(rows, column), stride, fired, 0, count)


@inlined
def send_spikes(out: Any, rows: np.ndarray, fired: Any, count: int) -> None:
    """Set ``out`` to the sum of the senders' rows."""
    for i in range(0, rows.shape[1], PADDING):
        store(out, i, simd.full(0, np.float32, PADDING))
    add_spikes(out, rows.shape[1], pointer(rows, 0), rows.shape[1], fired, count)


@inlined
def send_errors(out: Any, panels: np.ndarray, errors: Any) -> None:
    """``out`` = ``errors`` · B, for the four samples of a strip."""
    size, room = panels.shape[1], len(panels) * _PANEL
    for panel in range(len(panels)):
        first = second = third = fourth = simd.full(0, np.float32, _PANEL)
        rows = pointer(panels, panel * size * _PANEL)
        for o in range(size):
            row = load(rows, o * _PANEL, _PANEL)
            first, second = first + row * errors[o], second + row * errors[room + o]
            third, fourth = third + row * errors[2 * room + o], fourth + row * errors[3 * room + o]
        store(out, panel * _PANEL, first)
        store(out, panel * _PANEL + room, second)
        store(out, panel * _PANEL + 2 * room, third)
        store(out, panel * _PANEL + 3 * room, fourth)
