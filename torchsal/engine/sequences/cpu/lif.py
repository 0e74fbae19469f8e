"""``neuron.lif.lif_step`` over a whole sequence, and its gradient.

The backward pass first runs its strip forward again, which is cheaper than saving the state.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel, simd
from torchsal.engine.kernels.firing import LANES, exponent_of, odds_of, slope
from torchsal.engine.kernels.rows import aligned_zeros, empty_floats, floats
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
from torchsal.neuron.lif import SURROGATES, Cell, Kind

_ATAN, _SIGMOID, _TRIANGLE = map(list(SURROGATES).index, ("atan", "sigmoid", "triangle"))
# A strip's table has a column for each neuron. Its rows are the coefficients of a ``Cell``, then
# their gradients, then the state: v, i, the adaptation level a, S and the recurrent input.
_COEFFICIENTS = len(Cell._fields)
_MEM_DECAY, _SYN_DECAY, _THRESHOLD, _DROP, _ADAPT_DECAY, _ADAPTATION = range(_COEFFICIENTS)
_V, _CURRENT, _LEVEL, _SPIKES, _RECURRENT = range(2 * _COEFFICIENTS, 2 * _COEFFICIENTS + 5)


class _Job(NamedTuple):
    strips: Strips
    currents: np.ndarray  # (steps, width)
    cells: np.ndarray  # (coefficients, 1 or width)
    to_zero: float  # 1 if a spike resets v to 0, else 0
    through_reset: float  # 1 if the gradient passes through the reset, else 0
    is_extended: bool
    surrogate: int
    slope: float


def lif_forward(
    currents: Tensor, cells: Tensor, kind: Kind, weight: Tensor | None, keeps: bool
) -> tuple[Tensor, Tensor, Tensor]:
    job = _job(currents, cells, kind, weight)
    rows = in_rows(None if weight is None else weight.T)
    spikes = empty_floats(*currents.shape)
    totals = empty_floats(len(currents) * keeps, currents.shape[1])

    def work(first: int, end: int) -> None:
        fired = np.empty(job.strips.room + LANES, np.int32)
        _forward(job, rows, _new_table(job), fired, spikes, totals, first, end)

    job.strips.run(work)
    no_checkpoints = currents.new_empty(0, currents.shape[1], dtype=torch.float32)
    return like(currents, spikes), like(currents, totals), no_checkpoints


def lif_backward(
    error: Tensor,
    totals: Tensor,
    checkpoints: Tensor,
    cells: Tensor,
    kind: Kind,
    feedback: Tensor | None,
    learns: bool,
) -> tuple[Tensor, Tensor]:
    job = _job(totals, cells, kind, feedback)
    panels, errors = in_panels(feedback), floats(error)
    out, of_cells = empty_floats(*error.shape), empty_floats(_COEFFICIENTS, error.shape[1] * learns)

    def work(first: int, end: int) -> None:
        rows = 3 if kind.is_extended else 1
        history = empty_floats(len(error) * (end > first), rows, job.strips.scratch)
        _backward(job, panels, _new_table(job), history, errors, out, of_cells, first, end)

    job.strips.run(work)
    return like(error, out), like(cells, of_cells)


def _job(currents: Tensor, cells: Tensor, kind: Kind, recurrent: Tensor | None) -> _Job:
    return _Job(
        strips=Strips.of(currents, recurrent),
        currents=floats(currents),
        cells=floats(cells),
        to_zero=float(kind.to_zero),
        through_reset=float(not kind.detach_reset),
        is_extended=kind.is_extended,
        surrogate=list(SURROGATES).index(str(kind.surrogate)),
        slope=kind.slope,
    )


def _new_table(job: _Job) -> np.ndarray:
    return aligned_zeros((_RECURRENT + 1, job.strips.scratch + LANES), np.float32)


@inlined
def _get(table: np.ndarray, row: int, at: int) -> Any:
    return load(pointer(table, row * table.shape[1]), at, LANES)


@inlined
def _set(table: np.ndarray, row: int, at: int, values: Any) -> None:
    store(pointer(table, row * table.shape[1]), at, values)


@inlined
def _clear(table: np.ndarray) -> None:
    """Set the gradients and the state to 0, and keep the coefficients."""
    for row in range(_COEFFICIENTS, len(table)):
        for at in range(0, table.shape[1], LANES):
            _set(table, row, at, full(0, np.float32, LANES))


@inlined
def _load_strip(job: _Job, table: np.ndarray, strip: int) -> None:
    """Fill the table with a strip's coefficients, and put its neurons at rest."""
    _clear(table)
    for part in range(job.strips.parts):
        first, size = extent(job.strips, strip, part)
        for row in range(_COEFFICIENTS):
            given = pointer(job.cells, row * job.cells.shape[1])
            for i in range(0, size, LANES):
                if job.cells.shape[1] == 1:
                    values = full(given[0], np.float32, LANES)
                else:
                    values = read(pointer(given, first), i, size)
                _set(table, row, part * job.strips.room + i, values)


@inlined
def _step(job: _Job, table: np.ndarray, at: int, x: Any) -> Any:
    """Advance one vector of neurons, and return by how much v exceeds the threshold.

    Both resets share one formula: ``drop`` is 0 for a reset to zero, and else ``to_zero`` is 0.
    """
    spikes, threshold = _get(table, _SPIKES, at), _get(table, _THRESHOLD, at)
    if job.is_extended:
        x = flushed(_get(table, _SYN_DECAY, at) * _get(table, _CURRENT, at) + x)
        level = flushed(_get(table, _ADAPT_DECAY, at) * _get(table, _LEVEL, at) + spikes)
        _set(table, _CURRENT, at, x)
        _set(table, _LEVEL, at, level)
        threshold = threshold + _get(table, _ADAPTATION, at) * level
    kept = _get(table, _V, at) * (spikes * -job.to_zero + 1.0)
    v = flushed(_get(table, _MEM_DECAY, at) * kept + x - _get(table, _DROP, at) * spikes)
    _set(table, _V, at, v)
    _set(table, _SPIKES, at, convert(v > threshold, np.float32))
    return v - threshold


@kernel
def _forward(
    job: _Job,
    rows: np.ndarray,
    table: np.ndarray,
    fired: np.ndarray,
    spikes: np.ndarray,
    totals: np.ndarray,
    first_strip: int,
    end_strip: int,
) -> None:
    strips, is_recurrent = job.strips, len(rows) > 0
    for strip in range(first_strip, end_strip):
        _load_strip(job, table, strip)
        for t in range(strips.steps):
            for part in range(strips.parts):
                first, size = extent(strips, strip, part)
                start, own, count = t * strips.width + first, part * strips.room, 0
                for i in range(0, size, LANES):
                    x = read(pointer(job.currents, start), i, size, strips.width)
                    if is_recurrent:
                        x = x + _get(table, _RECURRENT, own + i)
                    if len(totals):
                        write(pointer(totals, start), i, size, x, strips.width)
                    excess = _step(job, table, own + i, x)
                    # A NaN fails both comparisons, and so reaches the output.
                    output = where(excess < 1.0, _get(table, _SPIKES, own + i), excess)
                    output = where(excess > 0.0, 1.0, output)
                    write(pointer(spikes, start), i, size, output, strips.width)
                    if is_recurrent:
                        mask = bits(excess > 0.0)
                        count = note_spikes(pointer(fired, 0), count, mask, i, size)
                if is_recurrent and size:
                    arriving = pointer(table, _RECURRENT * table.shape[1] + own)
                    send_spikes(arriving, rows, pointer(fired, 0), count)


@inlined
def _surrogate(job: _Job, excess: Any) -> Any:
    """Return the stand-in for ∂S/∂v, as ``neuron.lif.spike`` defines it."""
    x = excess * job.slope
    if job.surrogate == _ATAN:
        return simd.reciprocal(x * x * (math.pi / 2) ** 2 + 1.0) * (job.slope / 2)
    if job.surrogate == _SIGMOID:
        return slope(odds_of(exponent_of(x, 0.0))) * job.slope
    x = where(x < 0.0, x * -1.0, x)
    if job.surrogate == _TRIANGLE:
        return where(x < 1.0, x * -job.slope + job.slope, 0.0)
    return simd.reciprocal((x + 1.0) * (x + 1.0))


@inlined
def _add_gradient(table: np.ndarray, coefficient: int, at: int, gradient: Any) -> None:
    row = _COEFFICIENTS + coefficient
    _set(table, row, at, _get(table, row, at) + gradient)


@inlined
def _step_back(job: _Job, table: np.ndarray, past: Any, at: int, error: Any, learns: bool) -> Any:
    """Take one vector of neurons a step back in time, and return the gradient of their input.

    ``past`` holds this step's v, and for the extended neuron its i and a. The table's state rows
    hold the gradients of the next step's v, i and a, and are replaced by this step's.

    ``error`` is the gradient that reaches the spike from outside. The spike also raises the next
    step's adaptation and resets its v, which adds two terms. The surrogate turns the sum into the
    gradient of v − θ, and v gets that plus what leaks on to the next step. With ``learns``, each
    coefficient collects the gradient of the state that it feeds, times the value that it scales.
    """
    v, threshold = load(past, at, LANES), _get(table, _THRESHOLD, at)
    of_next_v, decay = _get(table, _V, at), _get(table, _MEM_DECAY, at)
    scratch, level, of_level = job.strips.parts * job.strips.room, v, v
    if job.is_extended:
        level, of_level = load(past, 2 * scratch + at, LANES), _get(table, _LEVEL, at)
        threshold = threshold + _get(table, _ADAPTATION, at) * level
        error = error + of_level
    spikes = convert(v > threshold, np.float32)
    kept = spikes * -job.to_zero + 1.0
    if job.through_reset:
        error = error - of_next_v * (decay * v * job.to_zero + _get(table, _DROP, at))
    of_excess = error * _surrogate(job, v - threshold)
    of_v = flushed(of_excess + of_next_v * decay * kept)
    _set(table, _V, at, of_v)
    if learns:
        _add_gradient(table, _MEM_DECAY, at, of_next_v * v * kept)
        _add_gradient(table, _DROP, at, of_next_v * spikes * -1.0)
        _add_gradient(table, _THRESHOLD, at, of_excess * -1.0)
    if not job.is_extended:
        return of_v
    of_current = _get(table, _CURRENT, at)
    if learns:
        _add_gradient(table, _SYN_DECAY, at, of_current * load(past, scratch + at, LANES))
        _add_gradient(table, _ADAPT_DECAY, at, of_level * level)
        _add_gradient(table, _ADAPTATION, at, of_excess * level * -1.0)
    of_level = _get(table, _ADAPT_DECAY, at) * of_level - _get(table, _ADAPTATION, at) * of_excess
    of_current = flushed(_get(table, _SYN_DECAY, at) * of_current + of_v)
    _set(table, _LEVEL, at, flushed(of_level))
    _set(table, _CURRENT, at, of_current)
    return of_current


@inlined
def _replay(job: _Job, table: np.ndarray, history: np.ndarray, strip: int) -> None:
    """Run a strip forward again, and keep each step's state in ``history``."""
    strips, scratch = job.strips, history.shape[2]
    _load_strip(job, table, strip)
    for t in range(strips.steps):
        past = pointer(history, t * history.shape[1] * scratch)
        for part in range(strips.parts):
            first, size = extent(strips, strip, part)
            for i in range(0, size, LANES):
                at = part * strips.room + i
                x = read(pointer(job.currents, t * strips.width + first), i, size, strips.width)
                _step(job, table, at, x)
                store(past, at, _get(table, _V, at))
                if job.is_extended:
                    store(past, scratch + at, _get(table, _CURRENT, at))
                    store(past, 2 * scratch + at, _get(table, _LEVEL, at))
    _clear(table)


@kernel
def _backward(
    job: _Job,
    panels: np.ndarray,
    table: np.ndarray,
    history: np.ndarray,
    errors: np.ndarray,
    out: np.ndarray,
    of_cells: np.ndarray,
    first_strip: int,
    end_strip: int,
) -> None:
    strips, is_recurrent, learns = job.strips, len(panels) > 0, of_cells.shape[1] > 0
    # The row of the spikes is free here, and takes the errors that are to go through B.
    sent = pointer(table, _SPIKES * table.shape[1])
    arriving = pointer(table, _RECURRENT * table.shape[1])
    for strip in range(first_strip, end_strip):
        _replay(job, table, history, strip)
        for t in range(strips.steps - 1, -1, -1):
            past = pointer(history, t * history.shape[1] * history.shape[2])
            for part in range(strips.parts):
                first, size = extent(strips, strip, part)
                start = t * strips.width + first
                for i in range(0, size, LANES):
                    at = part * strips.room + i
                    error = read(pointer(errors, start), i, size, -strips.width)
                    error = error + load(arriving, at, LANES)
                    error = _step_back(job, table, past, at, error, learns)
                    write(pointer(out, start), i, size, error, -strips.width)
                    store(sent, at, error)
            if is_recurrent and t:
                send_errors(arriving, panels, sent)
        for part in range(strips.parts * learns):
            first, size = extent(strips, strip, part)
            for coefficient in range(_COEFFICIENTS):
                for i in range(0, size, LANES):
                    total = _get(table, _COEFFICIENTS + coefficient, part * strips.room + i)
                    write(pointer(of_cells, coefficient * strips.width + first), i, size, total)
