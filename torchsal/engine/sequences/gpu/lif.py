"""``neuron.lif.lif_step`` over a whole sequence, and its gradient.

Time is cut into chunks, and the forward pass keeps the state before each as a checkpoint. The
backward pass replays one chunk in registers, and then goes back through it. So it reads only the
input and the error, and writes only their gradient.

A state is the tuple (v, S, i, a), and a cell has the fields of ``Cell``. Going back, the state is
the gradients of the next step's v, input and a.
"""

import functools
import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchsal.engine.gpu.masks import as_mask
from torchsal.engine.sequences import CHECKPOINT_STEPS, checkpoint_rows
from torchsal.engine.sequences.gpu.blocks import (
    launch_blocks,
    load_rows,
    own_neurons,
    send,
    store_rows,
)
from torchsal.neuron.lif import Kind

_HALF_PI = tl.constexpr(math.pi / 2)


def lif_forward(
    currents: Tensor, cells: Tensor, kind: Kind, weight: Tensor | None, keeps: bool
) -> tuple[Tensor, Tensor, Tensor]:
    currents, (steps, width) = currents.contiguous(), currents.shape
    spikes, totals = currents.new_empty(steps, width), currents.new_empty(steps * keeps, width)
    rows = checkpoint_rows(steps, kind.is_extended) if keeps and weight is None else 0
    checkpoints = currents.new_empty(rows, width, dtype=torch.float32)
    run = _launcher(_forward, cells, kind, width)
    outputs = spikes, totals if keeps else None, checkpoints if rows else None
    if weight is None:
        run(currents, *outputs, None, None, 0, steps, chunk=CHECKPOINT_STEPS)
        return spikes, totals, checkpoints
    state, sent, arriving = _between_steps(currents, 4, len(weight))
    matrix = weight.float().T
    for t in range(steps):
        send(arriving, sent, matrix)
        run(currents, *outputs, state, arriving, t, t + 1, chunk=1)
    return spikes, totals, checkpoints


def lif_backward(
    error: Tensor,
    totals: Tensor,
    checkpoints: Tensor,
    cells: Tensor,
    kind: Kind,
    feedback: Tensor | None,
    learns: bool,
) -> tuple[Tensor, Tensor]:
    error, totals, (steps, width) = error.contiguous(), totals.contiguous(), error.shape
    of_currents = error.new_empty(steps, width)
    # Each neuron has its own sums, which torch adds up later. Atomic ones would vary by run.
    allocate = error.new_empty if feedback is None else error.new_zeros
    of_cells = allocate(len(cells), width * learns, dtype=torch.float32)
    options = {"detach_reset": kind.detach_reset, "surrogate": kind.surrogate}
    run = functools.partial(_launcher(_backward, cells, kind, width), **options)
    tensors = error, totals, of_currents, of_cells if learns else None
    if feedback is None:
        checkpoints = checkpoints.contiguous()
        run(*tensors, checkpoints, None, None, kind.slope, 0, steps, chunk=CHECKPOINT_STEPS)
        return of_currents, of_cells.to(cells.dtype)
    # Each launch takes a single step, and so needs a checkpoint of its own.
    rows = checkpoint_rows(steps, kind.is_extended, apart=1)
    checkpoints = error.new_empty(rows, width, dtype=torch.float32)
    replay = _launcher(_forward, cells, kind, width)
    replay(totals, None, None, checkpoints, None, None, 0, steps, chunk=1)
    later, sent, arriving = _between_steps(error, 3, len(feedback))
    matrix = feedback.float()
    for t in reversed(range(steps)):
        send(arriving, sent, matrix)
        run(*tensors, checkpoints, later, arriving, kind.slope, t, t + 1, chunk=1)
    return of_currents, of_cells.to(cells.dtype)


def _launcher(kernel, cells: Tensor, kind: Kind, width: int):
    """Bind the arguments that both kernels take."""
    return functools.partial(
        launch_blocks,
        kernel,
        width,
        cells.float().contiguous(),
        is_shared=cells.shape[1] == 1,
        to_zero=kind.to_zero,
        is_extended=kind.is_extended,
    )


def _between_steps(sequence: Tensor, rows: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return a state of zeros, its second row by sample, and room for that row's product."""
    state = sequence.new_zeros(rows, sequence.shape[1], dtype=torch.float32)
    sent = state[1].view(-1, size)
    return state, sent, torch.empty_like(sent)


@triton.jit
def _load_cell(cells, at, exists, width, is_shared: tl.constexpr):
    if is_shared:
        cell = load_rows(cells, 1, True, 6, 6)
    else:
        cell = load_rows(cells + at, width, exists, 6, 6)
    return cell


@triton.jit
def _step(x, state, cell, to_zero: tl.constexpr, is_extended: tl.constexpr):
    v, spikes, current, level = state
    mem_decay, syn_decay, threshold, drop, adapt_decay, adaptation = cell
    if is_extended:
        current = syn_decay * current + x
        level = adapt_decay * level + spikes
        threshold = threshold + adaptation * level
        x = current
    v = mem_decay * v * (1 - spikes) + x if to_zero else mem_decay * v + x - drop * spikes
    excess = v - threshold
    # A NaN fails both comparisons, and so reaches the output.
    spikes = tl.where(excess > 0, 1.0, tl.where(excess <= 0, 0.0, excess))
    return v, spikes, current, level


@triton.jit(do_not_specialize=["first", "end"])
def _forward(
    cells,
    currents,
    spikes,
    totals,
    checkpoints,
    carried,
    arriving,
    first: tl.int64,
    end: tl.int64,
    width: tl.int64,
    is_shared: tl.constexpr,
    to_zero: tl.constexpr,
    is_extended: tl.constexpr,
    chunk: tl.constexpr,
    block: tl.constexpr,
):
    """Run the steps from ``first`` to ``end``, and write each output that is not None.

    In a recurrent layer, the state is ``carried`` from one launch to the next, and ``arriving`` is
    added to the input.
    """
    at, exists, width = own_neurons(width, block)
    cell = _load_cell(cells, at, exists, width, is_shared)
    rows: tl.constexpr = 4 if is_extended else 2
    state = (tl.full([block], 0, tl.float32),) * 4
    if carried is not None:
        state = load_rows(carried + at, width, exists, rows, 4)
    t = tl.cast(first, tl.int64)
    while t < end:
        inputs = load_rows(currents + t * width + at, width, exists, end - t, chunk)
        if checkpoints is not None:
            store_rows(checkpoints + t // chunk * rows * width + at, width, exists, state, rows)
        for k in tl.static_range(chunk):
            x = inputs[k]
            if arriving is not None:
                x += tl.load(arriving + at, exists, 0.0)
            state = _step(x, state, cell, to_zero, is_extended)
            here, is_real = (t + k) * width + at, exists & as_mask(t + k < end)
            if spikes is not None:
                tl.store(spikes + here, state[1], is_real)
            if totals is not None:
                tl.store(totals + here, x, is_real)
        t += chunk
    if carried is not None:
        store_rows(carried + at, width, exists, state, rows)


@triton.jit
def _surrogate(excess, slope, surrogate: tl.constexpr):
    """Return the stand-in for ∂S/∂v, as ``neuron.lif.spike`` defines it."""
    x = tl.abs(excess * slope)
    if surrogate == "atan":
        x *= _HALF_PI
        derivative = 0.5 * slope / (1 + x * x)
    elif surrogate == "sigmoid":
        odds = tl.exp(-x)
        derivative = slope * odds / ((1 + odds) * (1 + odds))
    elif surrogate == "triangle":
        derivative = slope * tl.where(x > 1, 0.0, 1 - x)
    else:
        tl.static_assert(surrogate == "fast_sigmoid")
        derivative = 1 / ((1 + x) * (1 + x))
    return derivative


@triton.jit
def _step_back(
    error,
    state,
    later,
    sums,
    cell,
    slope,
    to_zero: tl.constexpr,
    is_extended: tl.constexpr,
    detach_reset: tl.constexpr,
    surrogate: tl.constexpr,
):
    """Turn the gradients of the next step into this step's, and add to those of the cell.

    ``error`` is the gradient that reaches the spike from outside. The spike also raises the next
    step's adaptation and resets its v, which adds two terms. The surrogate turns the sum into the
    gradient of v − θ, and v gets that plus what leaks on to the next step. Each coefficient
    collects the gradient of the state that it feeds, times the value that it scales.
    """
    v, spikes, current, level = state
    of_next_v, of_current, of_level = later
    mem_decay, syn_decay, threshold, drop, adapt_decay, adaptation = cell
    of_mem_decay, of_syn_decay, of_threshold, of_drop, of_adapt_decay, of_adaptation = sums
    if is_extended:
        threshold = threshold + adaptation * level
        error += of_level
    if to_zero:
        of_leak, reset = of_next_v * (1 - spikes), mem_decay * v
    else:
        of_leak, reset = of_next_v, drop
        of_drop -= of_next_v * spikes
    if not detach_reset:
        error -= of_next_v * reset
    of_excess = error * _surrogate(v - threshold, slope, surrogate)
    of_v = of_excess + mem_decay * of_leak
    of_mem_decay += of_leak * v
    of_threshold -= of_excess
    if is_extended:
        of_syn_decay += of_current * current
        of_adapt_decay += of_level * level
        of_adaptation -= of_excess * level
        of_current = syn_decay * of_current + of_v
        of_level = adapt_decay * of_level - adaptation * of_excess
    else:
        of_current = of_v
    sums = of_mem_decay, of_syn_decay, of_threshold, of_drop, of_adapt_decay, of_adaptation
    return (of_v, of_current, of_level), sums


@triton.jit(do_not_specialize=["first", "end"])
def _backward(
    cells,
    errors,
    totals,
    of_currents,
    of_cells,
    checkpoints,
    carried,
    arriving,
    slope,
    first: tl.int64,
    end: tl.int64,
    width: tl.int64,
    is_shared: tl.constexpr,
    to_zero: tl.constexpr,
    is_extended: tl.constexpr,
    detach_reset: tl.constexpr,
    surrogate: tl.constexpr,
    chunk: tl.constexpr,
    block: tl.constexpr,
):
    """Go back from ``end`` to ``first``. ``carried`` and ``arriving`` are as in :func:`_forward`.

    The last chunk may reach beyond the sequence. Its steps there have no error, and add nothing.
    """
    at, exists, width = own_neurons(width, block)
    cell = _load_cell(cells, at, exists, width, is_shared)
    rows: tl.constexpr = 4 if is_extended else 2
    zeros = tl.full([block], 0, tl.float32)
    later, sums = (zeros,) * 3, (zeros,) * 6
    if carried is not None:
        later = load_rows(carried + at, width, exists, 3, 3)
        if of_cells is not None:
            sums = load_rows(of_cells + at, width, exists, 6, 6)
    t = (tl.cast(end, tl.int64) - 1) // chunk * chunk
    while t >= first:
        state = load_rows(checkpoints + t // chunk * rows * width + at, width, exists, rows, 4)
        inputs = load_rows(totals + t * width + at, width, exists, end - t, chunk)
        outside = load_rows(errors + t * width + at, width, exists, end - t, chunk)
        states = ()
        for k in tl.static_range(chunk):
            state = _step(inputs[k], state, cell, to_zero, is_extended)
            states += (state,)  # type: ignore[assignment]
        for k in tl.static_range(chunk - 1, -1, -1):
            error = outside[k]
            if arriving is not None:
                error += tl.load(arriving + at, exists, 0.0)
            later, sums = _step_back(
                error,
                states[k],
                later,
                sums,
                cell,
                slope,
                to_zero,
                is_extended,
                detach_reset,
                surrogate,
            )
            tl.store(of_currents + (t + k) * width + at, later[1], exists & as_mask(t + k < end))
        t -= chunk
    if carried is not None:
        store_rows(carried + at, width, exists, later, 3)
    if of_cells is not None:
        store_rows(of_cells + at, width, exists, sums, 6)
