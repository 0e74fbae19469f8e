"""GLM neurons and the PSP filter, each alone or both in one pass.

The filter Σ_{d≥1} κ(d) · x(t − d) is computed from a ring of the latest steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.firing import LANES, exponent_of, odds_of, rested, slope, spikes_of
from torchsal.engine.kernels.noise import hash_counter, neuron_keys, uniform
from torchsal.engine.kernels.rows import PADDING, aligned_zeros, empty_floats, floats
from torchsal.engine.kernels.simd import bits, convert, full, load, pointer, store, where
from torchsal.engine.sequences.cpu.strips import (
    Strips,
    extent,
    flushed,
    in_panels,
    in_rows,
    like,
    note_spikes,
    read,
    send_errors,
    send_spikes,
    write,
)

# This many neurons share a step's key, and have keys of their own.
_KEYS = 4096


class _Scratch(NamedTuple):
    ring: np.ndarray  # the filter's input on the latest steps
    sums: np.ndarray  # the filter's output on this step
    arriving: np.ndarray  # the errors that come back through B
    draws: np.ndarray  # uniform random numbers
    fired: np.ndarray  # the indices of one sample's spikes on this step


def fire(u: Tensor, rest: Tensor, seeds: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    strips = Strips.of(u, None)
    left = aligned_zeros(strips.number * strips.scratch, np.int32)
    left[: len(rest)] = rest.cpu().numpy()  # Without recurrence, only the last strip has padding.
    spikes, slopes = _run_forward(strips, u, None, left, seeds, tau_ref, None)
    return spikes, like(u, slopes), like(rest, left[: len(rest)])


def glm_forward(
    given: Tensor, psp: Tensor, seeds: Tensor, tau_ref: int, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    strips = Strips.of(given, weight)
    rest = aligned_zeros(strips.number * strips.scratch, np.int32)
    spikes, slopes = _run_forward(strips, given, floats(psp), rest, seeds, tau_ref, weight)
    return spikes, torch.from_numpy(slopes)


def _run_forward(
    strips: Strips,
    given: Tensor,
    given_psp: np.ndarray | None,
    rest: np.ndarray,
    seeds: Tensor,
    tau_ref: int,
    weight: Tensor | None,
) -> tuple[Tensor, np.ndarray]:
    psp = np.empty(0, np.float32) if given_psp is None else given_psp
    filters_input = given_psp is not None and weight is None
    rows = in_rows(None if weight is None else weight.T)
    spikes, slopes = empty_floats(*given.shape), empty_floats(*given.shape)
    inputs = floats(given), psp, filters_input, tau_ref, seeds.numpy(), neuron_keys(_KEYS), rows

    def work(first: int, end: int) -> None:
        _forward(strips, *inputs, _new_scratch(strips, psp), rest, spikes, slopes, first, end)

    strips.run(work)
    return like(given, spikes), slopes


def glm_backward(
    error: Tensor, slopes: Tensor, psp: Tensor, feedback: Tensor | None
) -> tuple[Tensor, Tensor]:
    strips, heights = Strips.of(error, feedback), floats(psp)
    panels = in_panels(feedback)
    errors, factors, out = floats(error), floats(slopes), empty_floats(*error.shape)
    filtered = empty_floats(0 if feedback is None else len(error), error.shape[1])

    def work(first: int, end: int) -> None:
        scratch = _new_scratch(strips, heights)
        _backward(strips, errors, factors, heights, panels, scratch, out, filtered, first, end)

    strips.run(work)
    return like(error, out), like(error, filtered)


def filtered(signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
    strips, given, values = Strips.of(signal, None), floats(signal), floats(psp)
    out = empty_floats(*given.shape)

    def work(first: int, end: int) -> None:
        sums = aligned_zeros(strips.scratch, np.float32)
        _filter(strips, given, values, backward, out, _new_ring(values, strips), sums, first, end)

    strips.run(work)
    return like(signal, out)


def _new_scratch(strips: Strips, psp: np.ndarray) -> _Scratch:
    sums, arriving, draws, fired = aligned_zeros((4, strips.scratch + 2 * LANES), np.float32)
    return _Scratch(_new_ring(psp, strips), sums, arriving, draws, fired.view(np.int32))


def _new_ring(psp: np.ndarray, strips: Strips) -> np.ndarray:
    """Allocate a ring with a row for each lag.

    The rows are a little longer than a strip, so that they fall into different cache sets.
    """
    return aligned_zeros((max(len(psp), 1), strips.scratch + LANES), np.float32)


@inlined
def _ring_row(ring: np.ndarray, step: int) -> Any:
    """Point to the row that holds this step's input."""
    return pointer(ring, step % len(ring) * ring.shape[1])


@inlined
def _sum_ring(out: Any, ring: np.ndarray, psp: np.ndarray, step: int) -> None:
    """Write this step's filtered values to ``out``, from the rows of the steps before it."""
    stride, heights, rows = ring.shape[1], pointer(psp, 0), pointer(ring, 0)
    lags, head = min(len(psp), step), step % len(ring)
    for i in range(0, stride - LANES, PADDING):
        total, row = full(0, np.float32, PADDING), head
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
            _sum_ring(pointer(sums, 0), ring, psp, step)
            row = _ring_row(ring, step)
            for i in range(0, size, LANES):
                store(row, i, read(pointer(signal, at), i, size, ahead))
                write(pointer(out, at), i, size, load(pointer(sums, 0), i, LANES), ahead)


@inlined
def _draw(draws: Any, keys: Any, seed: Any, first: int, size: int) -> Any:
    """Draw a uniform number for each of these neurons, and return a pointer to the first.

    A neuron's number depends on its place in the whole sequence, not in the strip. So drawing
    starts at the vector that holds ``first``, and the key changes at each multiple of ``_KEYS``.
    """
    start = first - first % LANES
    key = hash_counter(seed, start - start % _KEYS)
    for i in range(start, first + size, LANES):
        if not i & (_KEYS - 1):
            key = hash_counter(seed, i)
        store(draws, i - start, uniform(load(keys, i & (_KEYS - 1), LANES), key))
    return pointer(draws, first - start)


@kernel
def _forward(
    strips: Strips,
    given: np.ndarray,
    psp: np.ndarray,
    filters_input: bool,
    tau_ref: int,
    seeds: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
    scratch: _Scratch,
    all_rest: np.ndarray,
    spikes: np.ndarray,
    slopes: np.ndarray,
    first_strip: int,
    end_strip: int,
) -> None:
    """Run these strips. Each neuron's rest is read from ``all_rest``, and written back."""
    is_recurrent, midpoint, width = len(rows) > 0, math.log(tau_ref), strips.width
    sums, fired = pointer(scratch.sums, 0), pointer(scratch.fired, 0)
    for strip in range(first_strip, end_strip):
        for t in range(strips.steps):
            if len(psp):
                _sum_ring(sums, scratch.ring, psp, t)
            latest, seed = _ring_row(scratch.ring, t), np.uint64(seeds[t])
            for part in range(strips.parts):
                first, size = extent(strips, strip, part)
                start, own, count = t * width + first, part * strips.room, 0
                rest = pointer(all_rest, strip * strips.parts * strips.room + own)
                draws = _draw(pointer(scratch.draws, 0), pointer(keys, 0), seed, first, size)
                for i in range(0, size, LANES):
                    x, u = read(pointer(given, start), i, size, width), load(sums, own + i, LANES)
                    if filters_input:
                        store(latest, i, x)
                    else:
                        u = u + x
                    exponent, waiting = exponent_of(u, midpoint), load(rest, i, LANES)
                    spike = spikes_of(exponent, load(draws, i, LANES), waiting)
                    store(rest, i, rested(waiting, spike, tau_ref))
                    # A NaN fails both comparisons, and so reaches the output.
                    output = where((u > 0.0) | (u < 1.0), convert(spike, np.float32), u)
                    write(pointer(spikes, start), i, size, output, width)
                    # Far from the threshold it is 0, or gradients would become slow subnormals.
                    factor = slope(odds_of(exponent))
                    factor = where((waiting < 1) & (factor > 1e-12), factor, 0.0)
                    write(pointer(slopes, start), i, size, factor, width)
                    if is_recurrent:
                        count = note_spikes(fired, count, bits(spike), i, size)
                if is_recurrent and size:
                    send_spikes(pointer(latest, own), rows, fired, count)


@kernel
def _backward(
    strips: Strips,
    errors: np.ndarray,
    slopes: np.ndarray,
    psp: np.ndarray,
    panels: np.ndarray,
    scratch: _Scratch,
    out: np.ndarray,
    filtered: np.ndarray,
    first_strip: int,
    end_strip: int,
) -> None:
    is_recurrent, width = len(panels) > 0, strips.width
    sums, arriving = pointer(scratch.sums, 0), pointer(scratch.arriving, 0)
    for strip in range(first_strip, end_strip):
        for step in range(strips.steps):
            _sum_ring(sums, scratch.ring, psp, step)
            if is_recurrent:
                send_errors(arriving, panels, sums)
            latest = _ring_row(scratch.ring, step)
            for part in range(strips.parts):
                first, size = extent(strips, strip, part)
                start = (strips.steps - 1 - step) * width + first
                for i in range(0, size, LANES):
                    at = part * strips.room + i
                    error = read(pointer(errors, start), i, size, -width)
                    factor = read(pointer(slopes, start), i, size, -width)
                    of_u = flushed((error + load(arriving, at, LANES)) * factor)
                    store(latest, at, of_u)
                    later = load(sums, at, LANES)
                    write(pointer(out, start), i, size, of_u if is_recurrent else later, -width)
                    if is_recurrent:
                        write(pointer(filtered, start), i, size, later, -width)
