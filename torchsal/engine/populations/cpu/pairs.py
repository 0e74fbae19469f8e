"""G of recorded spikes, in one sparse pass.

With y the trace run backwards in time, Σ_t S_j·x_i = Σ_t S_i·y_j. Hence
T · G_ij = Σ_t S_i(t) · (y_j(t) − x_j(t)): one row of y − x for each spike of i. A block of spikes
starts with ``past`` rows from the block before, and a pair counts in the block of its later spike.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.firing import balance, faded
from torchsal.engine.kernels.rows import aligned_zeros, append_byte, padded, strip_adder
from torchsal.engine.kernels.simd import convert, full, load, pointer, store
from torchsal.neuron import Window, values_of

LONGEST_BLOCK = 1024
#: The terms of G that a pass adds up, as bits. Alone, the second keeps its minus sign.
POST_FIRST, PRE_FIRST, BOTH = 1, 2, 3

_LANES = 64
_BYTES_PER_SUM = 127
_add_floats = strip_adder(_LANES, np.float32)
_add_bytes, _add_wide_bytes = strip_adder(_LANES, np.int8), strip_adder(2 * _LANES, np.int8)
# As a share of a shape's area. The built-in exponential window ends with 4.5e-5 of it left.
_NEGLIGIBLE_TAIL = 5e-5


def decay_of(values: np.ndarray, power: int) -> float:
    """Return r if a shape's values are v₁ · d^power · r^(d − 1), and else 0.

    A recursion computes such a shape. That runs on for ever, so the values must also have faded by
    their end.
    """
    if len(values) < 2 or not values[0]:
        return 0.0
    lags, decay = np.arange(1, len(values) + 1), float(values[1] / values[0] / 2**power)
    if not 0 < decay < 1:
        return 0.0
    expected, area = lags**power * decay ** (lags - 1), (1 - decay) ** -(power + 1)
    fits = np.abs(values / values[0] - expected).max() < 1e-9 * expected.max()
    return decay if fits and expected.sum() > (1 - _NEGLIGIBLE_TAIL) * area else 0.0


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
    taps = values_of(window, tau_ref).numpy()
    decay = decay_of(taps, power=0)
    return Pairing(
        unit=float(taps[0] / decay if decay else taps[0] if len(taps) == 1 else 1),
        decay=decay,
        taps=taps.astype(np.float32),
        differences=aligned_zeros((rows, _LANES), np.float32),
        signs=aligned_zeros((rows, 2 * _LANES), np.int8),
        times=aligned_zeros((padded(n_post), rows + 8), np.int32),
        time_counts=aligned_zeros(padded(n_post), np.int64),
        octets=aligned_zeros((rows // 8 + 1, _LANES), np.uint8),
    )


@inlined
def _list_times(pairing: Pairing, spikes: Any, stride: int, rows: int, neurons: int) -> None:
    """List the rows in which each neuron fired, by way of bytes that hold eight steps."""
    octets, groups = pointer(pairing.octets, 0), (rows + 7) >> 3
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
                count = append_byte(times, count, byte, 8 * group)
            pointer(pairing.time_counts, 0)[neuron] = count


@inlined
def _at_lag(spikes: Any, stride: int, t: int, lag: int, past: int, rows: int, terms: int) -> Any:
    """S(t + lag) − S(t − lag), as far as those pairs belong to this block."""
    later = earlier = full(0, np.uint8, _LANES)
    if terms & POST_FIRST and past <= t + lag < rows:
        later = load(spikes, (t + lag) * stride, _LANES)
    if terms & PRE_FIRST and t >= past:
        earlier = load(spikes, (t - lag) * stride, _LANES)
    return convert(balance(later, earlier), np.int8)


@inlined
def _differences(
    pairing: Pairing, spikes: Any, stride: int, past: int, rows: int, terms: int
) -> None:
    out, decay = pointer(pairing.differences, 0), pairing.decay
    zero = full(0, np.float32, _LANES)
    if decay == 0:
        taps = pointer(pairing.taps, 0)
        for t in range(rows):
            total = zero
            for lag in range(1, len(pairing.taps) + 1):
                signed = _at_lag(spikes, stride, t, lag, past, rows, terms)
                total = total + convert(signed, np.float32) * taps[lag - 1]
            store(out, t * _LANES, total)
        return
    trace = zero
    for t in range(rows):
        store(out, t * _LANES, trace if terms & PRE_FIRST and t >= past else zero)
        spike = convert(load(spikes, t * stride, _LANES), np.float32)
        trace = faded(trace, spike, decay)
    trace = zero
    for t in range(rows - 1, -1, -1):
        later = trace if terms & POST_FIRST else zero
        store(out, t * _LANES, balance(later, load(out, t * _LANES, _LANES)))
        spike = convert(load(spikes, t * stride, _LANES), np.float32)
        trace = faded(trace, spike if t >= past else zero, decay)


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
    terms: int,
) -> None:
    """Add T · G / ``unit`` of one block to ``sums``, ``(n_post, columns)``.

    ``post`` and ``pre`` point at the two populations in a block with ``stride`` bytes a row.
    A pass for ``PRE_FIRST`` must follow that for ``POST_FIRST``, whose list of spikes it reuses.
    """
    if terms != PRE_FIRST:
        _list_times(pairing, post, stride, rows, n_post)
    counts, capacity = pointer(pairing.time_counts, 0), pairing.times.shape[1]
    if len(pairing.taps) > 1:
        differences = pointer(pairing.differences, 0)
        for column in range(0, columns, _LANES):
            _differences(pairing, pointer(pre, column), stride, past, rows, terms)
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
                signed = _at_lag(pointer(pre, strip + column), stride, t, 1, past, rows, terms)
                store(signs, t * 2 * _LANES + column, signed)
        for neuron in range(n_post):
            row = pointer(sums, neuron * columns + strip)
            times = pointer(pairing.times, neuron * capacity)
            for first in range(0, counts[neuron], _BYTES_PER_SUM):
                end = min(first + _BYTES_PER_SUM, counts[neuron])
                if width > _LANES:
                    _add_wide_bytes(row, signs, 2 * _LANES, times, first, end)
                else:
                    _add_bytes(row, signs, 2 * _LANES, times, first, end)


@kernel
def _add_block(pairing: Pairing, sums: np.ndarray, block: np.ndarray, past: int) -> None:
    """Add the pairs of a block whose last columns hold the presynaptic neurons."""
    (n_post, columns), (rows, stride) = sums.shape, block.shape
    post, pre = pointer(block, 0), pointer(block, stride - columns)
    add_pairs(pairing, pointer(sums, 0), post, n_post, pre, columns, stride, past, rows, BOTH)


def correlate(post: Tensor, pre: Tensor, tau_ref: int, window: Window) -> Tensor:
    (steps, n_post), n_pre = post.shape, pre.shape[1]
    past = len(values_of(window, tau_ref))
    spikes = aligned_zeros((past + steps, padded(n_post) + padded(n_pre)), np.uint8)
    spikes[past:, :n_post] = post.cpu().numpy()
    spikes[past:, padded(n_post) :][:, :n_pre] = pre.cpu().numpy()
    pairing = prepare_pairing(window, tau_ref, past + LONGEST_BLOCK, n_post)
    sums = aligned_zeros((n_post, padded(n_pre)), np.float32)
    for start in range(0, steps, LONGEST_BLOCK):
        _add_block(pairing, sums, spikes[start : start + past + LONGEST_BLOCK], past)
    return torch.from_numpy(sums[:, :n_pre] * np.float32(pairing.unit / steps)).to(post.device)
