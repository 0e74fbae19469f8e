"""G from a block of recorded spikes, in one sparse pass.

With y the trace run backwards in time, Σ_t S_j·x_i = Σ_t S_i·y_j. Hence
T · G_ij = Σ_t S_i(t) · (y_j(t) − x_j(t)): one row of y − x for each spike of i.

A block starts with ``past`` rows from the block before. A pair counts in the block of its later
spike.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.compiled import inlined
from torchsal.engine.numba_backend.rows import SET_BITS, append_set_bits, padded, strip_adder
from torchsal.engine.simd import aligned_zeros, convert, full, load, pointer, store
from torchsal.kernels import ExpWindow, Window

_LANES = 64
_BYTES_PER_SUM = 127
_add_floats = strip_adder(_LANES, np.float32)
_add_bytes, _add_wide_bytes = strip_adder(_LANES, np.int8), strip_adder(2 * _LANES, np.int8)


class Pairing(NamedTuple):
    """A window, and the scratch space of one thread."""

    unit: float  # turns the sums into T · G
    decay: float  # of an exponential window, which is run as a recursion; else 0
    taps: np.ndarray
    differences: np.ndarray  # (rows, lanes) y − x
    signs: np.ndarray  # (rows, 2 · lanes) y − x in bytes, for a window of one step
    times: np.ndarray  # (neurons, capacity) the rows in which each neuron fired
    time_counts: np.ndarray
    octets: np.ndarray  # (rows / 8, lanes) eight steps in a byte


def prepare_pairing(window: Window, tau_ref: int, rows: int, n_post: int) -> Pairing:
    taps = window.kernel(tau_ref).float().numpy()
    return Pairing(
        unit=float(taps[0]) if len(taps) == 1 else 1.0,
        decay=float(taps[0]) if isinstance(window, ExpWindow) else 0.0,
        taps=taps,
        differences=aligned_zeros((rows, _LANES), np.float32),
        signs=aligned_zeros((rows, 2 * _LANES), np.int8),
        times=aligned_zeros((padded(n_post), rows + 8), np.int32),
        time_counts=aligned_zeros(padded(n_post), np.int64),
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
def _balance(spikes: Any, stride: int, t: int, lag: int, past: int, rows: int) -> Any:
    """S(t + lag) − S(t − lag), as far as those pairs belong to this block."""
    balance = full(0, np.uint8, _LANES)
    if past <= t + lag < rows:
        balance = load(spikes, (t + lag) * stride, _LANES)
    if t >= past:
        balance = balance - load(spikes, (t - lag) * stride, _LANES)
    return convert(balance, np.int8)


@inlined
def _differences(pairing: Pairing, spikes: Any, stride: int, past: int, rows: int) -> None:
    out, decay, zero = pointer(pairing.differences, 0), pairing.decay, full(0, np.float32, _LANES)
    if decay == 0:
        taps = pointer(pairing.taps, 0)
        for t in range(rows):
            total = zero
            for lag in range(1, len(pairing.taps) + 1):
                balance = _balance(spikes, stride, t, lag, past, rows)
                total = total + convert(balance, np.float32) * taps[lag - 1]
            store(out, t * _LANES, total)
        return
    trace = zero
    for t in range(rows):
        store(out, t * _LANES, trace if t >= past else zero)
        spike = convert(load(spikes, t * stride, _LANES), np.float32)
        trace = trace * decay + (spike * decay + 1e-20)  # clear of slow subnormal numbers
    trace = zero
    for t in range(rows - 1, -1, -1):
        store(out, t * _LANES, trace - load(out, t * _LANES, _LANES))
        spike = convert(load(spikes, t * stride, _LANES), np.float32)
        trace = trace * decay + (spike * (decay if t >= past else 0.0) + 1e-20)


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
    """Add T · G / ``unit`` of one block to ``sums``, ``(n_post, columns)``.

    ``post`` and ``pre`` point at the two populations in a block with ``stride`` bytes a row.
    """
    _list_times(pairing, post, stride, rows, n_post)
    counts, capacity = pointer(pairing.time_counts, 0), pairing.times.shape[1]
    if len(pairing.taps) > 1:
        differences = pointer(pairing.differences, 0)
        for column in range(0, columns, _LANES):
            _differences(pairing, pointer(pre, column), stride, past, rows)
            for neuron in range(n_post):
                row = pointer(sums, neuron * columns + column)
                times = pointer(pairing.times, neuron * capacity)
                _add_floats(row, differences, _LANES, times, 0, counts[neuron])
        return

    signs = pointer(pairing.signs, 0)
    for strip in range(0, columns, 2 * _LANES):
        width = min(2 * _LANES, columns - strip)
        for column in range(0, width, _LANES):
            for t in range(rows):
                balance = _balance(pointer(pre, strip + column), stride, t, 1, past, rows)
                store(signs, t * 2 * _LANES + column, balance)
        for neuron in range(n_post):
            row = pointer(sums, neuron * columns + strip)
            times = pointer(pairing.times, neuron * capacity)
            for first in range(0, counts[neuron], _BYTES_PER_SUM):
                end = min(first + _BYTES_PER_SUM, counts[neuron])
                if width > _LANES:
                    _add_wide_bytes(row, signs, 2 * _LANES, times, first, end)
                else:
                    _add_bytes(row, signs, 2 * _LANES, times, first, end)
