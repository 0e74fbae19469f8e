"""GLM neurons and a PSP filter in one pass.

Without recurrence the filter acts on the input, and its output is the potential. With recurrence
the input is a potential already, and the filter acts on V · S, the layer's own weighted spikes.

A seed gives the spikes that ``driven.fire`` would draw for the same potentials.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.driven import TILE, gradient_factor, spike_or_nan
from torchsal.engine.fast.firing import LANES, exponent_of, is_ready, midpoint_of, rested, spikes_of
from torchsal.engine.fast.helpers import simd
from torchsal.engine.fast.helpers.compiled import inlined, kernel
from torchsal.engine.fast.helpers.noise import hash_counter, neuron_keys, uniform
from torchsal.engine.fast.helpers.simd import empty_floats, load, pointer, store
from torchsal.engine.fast.sequences import recurrence
from torchsal.engine.fast.sequences.filters import new_ring, ring_row, sum_ring
from torchsal.engine.fast.sequences.strips import Strips, extent, floats, flushed, like, read, write


class _Scratch(NamedTuple):
    ring: np.ndarray  # the filter's input on the latest steps
    sums: np.ndarray  # the filter's output on this step
    arriving: np.ndarray  # the errors that come back through B
    draws: np.ndarray  # uniform random numbers
    rest: np.ndarray  # the steps for which each neuron is still refractory
    fired: np.ndarray  # the indices of one sample's spikes on this step


def glm_forward(
    given: Tensor, psp: Tensor, seeds: Tensor, tau_ref: int, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the spikes, and the slopes of the firing probability that stand in for ∂S/∂u."""
    strips, heights, inputs = Strips.of(given, weight), floats(psp), floats(given)
    rows = recurrence.in_rows(None if weight is None else weight.T)
    spikes, slopes = empty_floats(*given.shape), empty_floats(*given.shape)
    firing = tau_ref, seeds.numpy(), neuron_keys(TILE)

    def work(first: int, end: int) -> None:
        scratch = _new_scratch(strips, heights)
        _forward(strips, inputs, heights, *firing, rows, scratch, spikes, slopes, first, end)

    strips.run(work)
    return like(given, spikes), torch.from_numpy(slopes)


def glm_backward(
    error: Tensor, slopes: Tensor, psp: Tensor, feedback: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the gradient of the input and, with recurrence, that of V · S on each step.

    The second is the potentials' gradient, filtered backward in time. It returns to the spikes
    through B, and its product with the spikes is the gradient of V.
    """
    strips, heights = Strips.of(error, feedback), floats(psp)
    panels = recurrence.in_panels(feedback)
    errors, factors, out = floats(error), floats(slopes), empty_floats(*error.shape)
    filtered = empty_floats(0 if feedback is None else len(error), error.shape[1])

    def work(first: int, end: int) -> None:
        scratch = _new_scratch(strips, heights)
        _backward(strips, errors, factors, heights, panels, scratch, out, filtered, first, end)

    strips.run(work)
    return like(error, out), like(error, filtered)


def _new_scratch(strips: Strips, psp: np.ndarray) -> _Scratch:
    rows = simd.aligned_zeros((5, strips.scratch + 2 * LANES), np.float32)
    return _Scratch(new_ring(psp, strips), *rows[:3], *rows[3:].view(np.int32))


@inlined
def _draw(draws: Any, keys: Any, seed: Any, first: int, size: int) -> Any:
    """Draw a uniform number for each of these neurons, and return a pointer to the first.

    A neuron's number depends on its place in the whole sequence, not in the strip. So drawing
    starts at the vector that holds ``first``, and the key changes at each multiple of ``TILE``.
    """
    start = first - first % LANES
    key = hash_counter(seed, start - start % TILE)
    for i in range(start, first + size, LANES):
        if not i & (TILE - 1):
            key = hash_counter(seed, i)
        store(draws, i - start, uniform(load(keys, i & (TILE - 1), LANES), key))
    return pointer(draws, first - start)


@kernel
def _forward(
    strips: Strips,
    given: np.ndarray,
    psp: np.ndarray,
    tau_ref: int,
    seeds: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
    scratch: _Scratch,
    spikes: np.ndarray,
    slopes: np.ndarray,
    first_strip: int,
    end_strip: int,
) -> None:
    is_recurrent, midpoint, width = len(rows) > 0, midpoint_of(tau_ref), strips.width
    sums, rest = pointer(scratch.sums, 0), pointer(scratch.rest, 0)
    fired = pointer(scratch.fired, 0)
    for strip in range(first_strip, end_strip):
        for i in range(len(scratch.rest)):
            rest[i] = 0
        for t in range(strips.steps):
            sum_ring(sums, scratch.ring, psp, t)
            latest, seed = ring_row(scratch.ring, t), np.uint64(seeds[t])
            for part in range(strips.parts):
                first, size = extent(strips, strip, part)
                start, own, count = t * width + first, part * strips.room, 0
                draws = _draw(pointer(scratch.draws, 0), pointer(keys, 0), seed, first, size)
                for i in range(0, size, LANES):
                    x, u = read(pointer(given, start), i, size, width), load(sums, own + i, LANES)
                    if is_recurrent:
                        u = u + x
                    else:
                        store(latest, i, x)
                    exponent, waiting = exponent_of(u, midpoint), load(rest, own + i, LANES)
                    spike = spikes_of(exponent, load(draws, i, LANES), waiting)
                    slope = gradient_factor(exponent, is_ready(waiting))
                    store(rest, own + i, rested(waiting, spike, tau_ref))
                    write(pointer(spikes, start), i, size, spike_or_nan(spike, u), width)
                    write(pointer(slopes, start), i, size, slope, width)
                    if is_recurrent:
                        count = recurrence.note_spikes(fired, count, simd.bits(spike), i, size)
                if is_recurrent and size:
                    recurrence.send_spikes(pointer(latest, own), rows, fired, count)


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
            sum_ring(sums, scratch.ring, psp, step)
            if is_recurrent:
                recurrence.send_errors(arriving, panels, sums)
            latest = ring_row(scratch.ring, step)
            for part in range(strips.parts):
                first, size = extent(strips, strip, part)
                start = (strips.steps - 1 - step) * width + first
                for i in range(0, size, LANES):
                    at = part * strips.room + i
                    error = read(pointer(errors, start), i, size, -width)
                    slope = read(pointer(slopes, start), i, size, -width)
                    of_u = flushed((error + load(arriving, at, LANES)) * slope)
                    store(latest, at, of_u)
                    later = load(sums, at, LANES)
                    write(pointer(out, start), i, size, of_u if is_recurrent else later, -width)
                    if is_recurrent:
                        write(pointer(filtered, start), i, size, later, -width)
