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
from torchsal.engine.kernels.firing import TINY, balance
from torchsal.engine.kernels.rows import PADDING, add_float_rows, aligned_zeros, list_times, padded
from torchsal.engine.kernels.simd import convert, full, load, pointer, store
from torchsal.neuron import Window, values_of

LONGEST_BLOCK = 1024
#: The terms of G that a pass adds up, as bits. Alone, the second keeps its minus sign.
POST_FIRST, PRE_FIRST, BOTH = 1, 2, 3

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

    taps: np.ndarray  # the window's values
    decay: float  # of an exponential window, which is run as a recursion; else 0
    differences: np.ndarray  # (rows, PADDING) y − x
    times: np.ndarray  # for each postsynaptic neuron, as ``list_times`` writes them


def prepare_pairing(window: Window, tau_ref: int, rows: int, n_post: int) -> Pairing:
    values = values_of(window, tau_ref).numpy()
    differences = aligned_zeros((rows, PADDING), np.float32)
    times = np.empty((n_post, rows + 9), np.int32)
    return Pairing(values.astype(np.float32), decay_of(values, power=0), differences, times)


@inlined
def _by_taps(pairing: Pairing, spikes: Any, stride: int, past: int, rows: int, terms: int) -> None:
    """Write y − x for a strip of presynaptic neurons, as far as the pairs belong to this block."""
    out, taps = pointer(pairing.differences, 0), pointer(pairing.taps, 0)
    for t in range(rows):
        total = full(0, np.float32, PADDING)
        for lag in range(1, len(pairing.taps) + 1):
            later = earlier = full(0, np.uint8, PADDING)
            if terms & POST_FIRST and past <= t + lag < rows:
                later = load(spikes, (t + lag) * stride, PADDING)
            if terms & PRE_FIRST and t >= past:
                earlier = load(spikes, (t - lag) * stride, PADDING)
            signed = convert(balance(later, earlier), np.int8)
            total = total + convert(signed, np.float32) * taps[lag - 1]
        store(out, t * PADDING, total)


@inlined
def _by_decay(pairing: Pairing, spikes: Any, stride: int, past: int, rows: int, terms: int) -> None:
    """Do :func:`_by_taps` for an exponential window."""
    out, decay, height = pointer(pairing.differences, 0), pairing.decay, pairing.taps[0]
    x = y = zero = full(0, np.float32, PADDING)
    for t in range(rows):
        store(out, t * PADDING, x if terms & PRE_FIRST and t >= past else zero)
        spike = convert(load(spikes, t * stride, PADDING), np.float32)
        x = x * decay + (spike * height + TINY)
    for t in range(rows - 1, -1, -1):
        later = y if terms & POST_FIRST else zero
        store(out, t * PADDING, balance(later, load(out, t * PADDING, PADDING)))
        spike = convert(load(spikes, t * stride, PADDING), np.float32)
        y = y * decay + ((spike if t >= past else zero) * height + TINY)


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
    """Add T · G of one block to ``sums``, ``(n_post, columns)``.

    ``post`` and ``pre`` point at the two populations in a block with ``stride`` bytes a row.
    A pass for ``PRE_FIRST`` must follow that for ``POST_FIRST``, whose list of spikes it reuses.
    """
    if terms != PRE_FIRST:
        list_times(pairing.times, post, stride, rows, n_post)
    differences = pointer(pairing.differences, 0)
    for column in range(0, columns, PADDING):
        if pairing.decay:
            _by_decay(pairing, pointer(pre, column), stride, past, rows, terms)
        else:
            _by_taps(pairing, pointer(pre, column), stride, past, rows, terms)
        for neuron in range(n_post):
            row = pointer(sums, neuron * columns + column)
            times = pointer(pairing.times, neuron * pairing.times.shape[1])
            add_float_rows(row, PADDING, differences, PADDING, pointer(times, 1), times[0])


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
    return torch.from_numpy(sums[:, :n_pre] / np.float32(steps)).to(post.device)
