"""G from a block of recorded spikes, in one sparse pass.

With y the trace run backwards in time, Σ_t S_j·x_i = Σ_t S_i·y_j. Hence
T · G_ij = Σ_t S_i(t) · (y_j(t) − x_j(t)): one row of y − x for each spike of i.

A block starts with ``past`` rows from the block before. A pair counts in the block of its later
spike.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.compiled import inlined
from torchsal.engine.numba_backend.rows import (
    LEVELS,
    SET_BITS,
    add_rows,
    append_set_bits,
    padded,
    rows_per_sum,
)
from torchsal.engine.simd import aligned_zeros, convert, full, load, pointer, store
from torchsal.kernels import ExpWindow, Window

_STRIP = 128
_LANES = 64
_PER_SUM = rows_per_sum(np.int16)
# Shifts y − x above 0, where truncating x + 1/2 rounds to the nearest.
_OFFSET = 2048


class Pairing(NamedTuple):
    """A window in integer units, and the scratch space of one thread."""

    unit: float  # the integer value of f = 1
    decay: float  # of an exponential window, which is run as a recursion; else 0
    taps: np.ndarray
    traces: np.ndarray  # (rows, lanes) x
    differences: np.ndarray  # (rows, strip) y − x
    times: np.ndarray  # (neurons, capacity) the rows in which each neuron fired
    time_counts: np.ndarray
    octets: np.ndarray  # (rows / 8, lanes) eight steps in a byte


def prepare_pairing(window: Window, tau_ref: int, spacing: int, rows: int, post: int) -> Pairing:
    """Prepare for blocks of ``rows`` steps, in which a neuron's spikes are ``spacing`` apart."""
    kernel = window.kernel(tau_ref).numpy()
    peak_taps = kernel[::spacing]
    # Each tap may round up by a half.
    unit = (LEVELS[np.int16] - min(len(peak_taps), 512) / 2) / max(peak_taps.sum(), 1e-30)
    recursive = isinstance(window, ExpWindow) and len(kernel) > 1
    return Pairing(
        unit=float(unit),
        decay=float(kernel[0]) if recursive else 0.0,
        taps=np.round(kernel * unit).astype(np.int16),
        traces=aligned_zeros((rows, _LANES), np.float32),
        differences=aligned_zeros((rows, _STRIP), np.int16),
        times=aligned_zeros((padded(post), rows // spacing + 16), np.int32),
        time_counts=aligned_zeros(padded(post), np.int64),
        octets=aligned_zeros((rows // 8 + 1, _LANES), np.uint8),
    )


@inlined
def _list_times(pairing: Pairing, spikes: Any, stride: int, rows: int, neurons: int) -> None:
    octets, set_bits = pointer(pairing.octets, 0), pointer(SET_BITS, 0)
    groups = (rows + 7) >> 3
    for first in range(0, neurons, _LANES):
        for group in range(groups):
            octet = full(0, np.uint8, _LANES)
            for t in range(min(8 * group + 8, rows) - 1, 8 * group - 1, -1):
                octet = octet + octet + load(spikes, t * stride + first, _LANES)
            store(octets, group * _LANES, octet)
        for neuron in range(first, min(first + _LANES, neurons)):
            times, count = pointer(pairing.times, neuron * pairing.times.shape[1]), 0
            for group in range(groups):
                byte = np.int64(octets[group * _LANES + neuron - first])
                count = append_set_bits(times, count, byte, 8 * group, set_bits)
            pointer(pairing.time_counts, 0)[neuron] = count


@inlined
def _recursive_differences(
    pairing: Pairing, out: Any, width: int, spikes: Any, stride: int, past: int, rows: int
) -> None:
    traces, decay, jump = pointer(pairing.traces, 0), pairing.decay, pairing.decay * pairing.unit
    zero = full(0, np.float32, _LANES)
    trace = zero
    for t in range(rows):
        store(traces, t * _LANES, trace if t >= past else zero)
        spike = convert(convert(load(spikes, t * stride, _LANES), np.int32), np.float32)
        trace = trace * decay + (spike * jump + 1e-20)  # no subnormal numbers
    trace = zero
    for t in range(rows - 1, -1, -1):
        shifted = convert(trace - load(traces, t * _LANES, _LANES) + (_OFFSET + 0.5), np.int32)
        store(out, t * width, convert(shifted, np.int16) - _OFFSET)
        spike = convert(convert(load(spikes, t * stride, _LANES), np.int32), np.float32)
        trace = trace * decay + (spike * (jump if t >= past else 0.0) + 1e-20)


@inlined
def _tapped_differences(
    pairing: Pairing, out: Any, width: int, spikes: Any, stride: int, past: int, rows: int
) -> None:
    taps = pointer(pairing.taps, 0)
    for t in range(rows):
        total = full(0, np.int16, _LANES)
        for lag in range(1, len(pairing.taps) + 1):
            balance = full(0, np.uint8, _LANES)
            if past <= t + lag < rows:
                balance = load(spikes, (t + lag) * stride, _LANES)
            if t >= past:
                balance = balance - load(spikes, (t - lag) * stride, _LANES)
            total = total + convert(convert(balance, np.int8), np.int16) * taps[lag - 1]
        store(out, t * width, total)


@inlined
def add_pairs(
    pairing: Pairing,
    sums: Any,
    post: Any,
    n_post: int,
    pre: Any,
    columns: int,
    stride: int,
    past: int,
    rows: int,
) -> None:
    """Add ``unit`` · T · G of one block to ``sums``, ``(n_post, columns)``.

    ``post`` and ``pre`` point at the two populations in a block with ``stride`` bytes a row.
    """
    _list_times(pairing, post, stride, rows, n_post)
    differences, counts = pointer(pairing.differences, 0), pointer(pairing.time_counts, 0)
    for strip in range(0, columns, _STRIP):
        width = min(_STRIP, columns - strip)
        for column in range(0, width, _LANES):
            out, spikes = pointer(differences, column), pointer(pre, strip + column)
            if pairing.decay > 0:
                _recursive_differences(pairing, out, width, spikes, stride, past, rows)
            else:
                _tapped_differences(pairing, out, width, spikes, stride, past, rows)
        for neuron in range(n_post):
            times = pointer(pairing.times, neuron * pairing.times.shape[1])
            row = pointer(sums, neuron * columns + strip)
            add_rows(row, differences, width, times, counts[neuron], _PER_SUM)
