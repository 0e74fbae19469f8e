"""The two populations of RDD, in steps of 1 ms. docs/rdd-stdwi.md has the equations.

All windows are equally long, so the response R of a pair is its upper neuron's running sum. A pair
is therefore touched only when a window of its lower neuron opens or closes.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined, kernel
from torchsal.engine.fast.helpers.simd import aligned_zeros, bits, convert, pointer, where
from torchsal.engine.fast.lif import strips
from torchsal.engine.fast.lif.strips import LANES, TINY, get, put, run_strips
from torchsal.engine.jobs.lif import RDD_REFRACTORY

_SPAN = 30  # of the PSP, and of a window
_SLOW, _FAST = math.exp(-1 / 10), math.exp(-1 / 3)
_SLOW_END, _FAST_END = _SLOW ** (_SPAN + 1), _FAST ** (_SPAN + 1)
# Far below the smallest value of a PSP, and far above rounding errors.
_NOTHING = 1e-9

# The rows of a strip's state. A filter has two exponentials and a ring of its past input.
_FILTER = 2 + _SPAN
_V, _REST, _INPUT = 0, 1, 2
_U, _WINDOW, _PEAK, _FIRED, _LOWER_ROWS = range(_INPUT + _FILTER, _INPUT + _FILTER + 5)
_COUNT, _Q, _RESPONSE, _PAST_Q = range(_INPUT + _FILTER, _INPUT + _FILTER + 4)
_OUTPUT = _PAST_Q + _SPAN
_UPPER_ROWS = _OUTPUT + _FILTER


def fit_lines(
    weight: np.ndarray,
    lines: np.ndarray,
    stimulus: Iterable[np.ndarray],
    lr: float,
    tally: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    n_out, n_in = weight.shape
    weights, fitted = strips.to_strips(weight), strips.to_strips(lines)
    baselines = aligned_zeros(weights.shape, np.float64)
    lower = aligned_zeros((strips.strip_count(n_in), _LOWER_ROWS, LANES), np.float64)
    upper = aligned_zeros((strips.strip_count(n_out), _UPPER_ROWS, LANES), np.float64)
    lower[:, _V] = lower[:, _U] = upper[:, _V] = -1
    start = 0
    for counts in stimulus:
        steps = counts.shape[1]
        masks = tuple(strips.new_masks(len(lower), steps) for _ in range(3))
        # A neuron closes at most one window in _SPAN steps.
        outcomes = aligned_zeros((len(lower), steps // _SPAN + 1, 2, LANES), np.float64)
        run_strips(_run_lower, len(lower), lower, counts, start, *masks, outcomes)
        events = tuple(map(strips.by_step, masks))
        if tally is not None:
            tally += len(events[0][1])
        pairs = weights, baselines, fitted
        run_strips(_run_upper, len(upper), upper, *pairs, events, outcomes, start, steps, lr)
        start += steps
    return strips.from_strips(fitted, n_out), strips.from_strips(upper[:, _COUNT], n_out)


@inlined
def _filtered(state: Any, row: int, slot: int, arriving: Any) -> Any:
    """Advance the filter κ. What arrived _SPAN steps ago is taken off again."""
    leaving = get(state, row + 2 + slot)
    slow = (get(state, row) + (arriving + TINY)) * _SLOW - leaving * _SLOW_END
    fast = (get(state, row + 1) + (arriving + TINY)) * _FAST - leaving * _FAST_END
    put(state, row, slow)
    put(state, row + 1, fast)
    put(state, row + 2 + slot, arriving)
    return (slow - fast) * (1 / 7)


@inlined
def _fire(state: Any, current: Any) -> Any:
    """Advance the voltage and the refractory counter, which may run below 0."""
    rest, v = get(state, _REST) - 1.0, get(state, _V) * 0.3 + current * 0.6
    spiked = (v > strips.BELOW_THRESHOLD) & (rest < 0.5)
    put(state, _V, where(spiked, -1.0, v))
    put(state, _REST, where(spiked, RDD_REFRACTORY, rest))
    return spiked


@kernel
def _run_lower(
    strip: int,
    states: np.ndarray,
    counts: np.ndarray,
    start: int,
    spikes: np.ndarray,
    openings: np.ndarray,
    closings: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Note the spikes and windows of the driven neurons, and each window's peak and spike count."""
    state, drive = pointer(states[strip], 0), pointer(counts[strip], 0)
    outcome = pointer(outcomes[strip], 0)
    u, window = get(state, _U), get(state, _WINDOW)
    peak, fired = get(state, _PEAK), get(state, _FIRED)
    for step in range(counts.shape[1]):
        was_open, stays_open = window > 0.5, window > 1.5
        ending = was_open ^ stays_open
        peak = where(was_open & (u > peak), u, peak)
        arriving = convert(get(drive, step), np.float64)
        current = _filtered(state, _INPUT, (start + step) % _SPAN, arriving) * 4.0
        spiked = _fire(state, current)

        row = 2 * (step // _SPAN)
        put(outcome, row, where(ending, peak, get(outcome, row)))
        put(outcome, row + 1, where(ending, fired, get(outcome, row + 1)))

        v = get(state, _V)
        u = where(stays_open, u * 0.3 + current * 0.6, v)
        near = (v > 0.9) & (v < 1.1)
        window = where(stays_open, window - 1.0, convert(near, np.float64) * _SPAN)
        spikes[strip, step] = bits(spiked)
        # A window that follows another at once keeps the old baseline.
        openings[strip, step] = bits(near) & ~bits(was_open)
        closings[strip, step] = bits(ending & (peak < 11.0))
        fired = where(stays_open, fired + convert(spiked, np.float64), 0.0)
        peak = where(ending, 0.0, peak)
    put(state, _U, u)
    put(state, _WINDOW, window)
    put(state, _PEAK, peak)
    put(state, _FIRED, fired)


@kernel
def _run_upper(
    strip: int,
    states: np.ndarray,
    weights: np.ndarray,
    baselines: np.ndarray,
    lines: np.ndarray,
    events: tuple[strips.Events, strips.Events, strips.Events],
    outcomes: np.ndarray,
    start: int,
    steps: int,
    lr: float,
) -> None:
    """Let the upper neurons answer the spikes, and fit the lines to their responses."""
    state, weight = pointer(states[strip], 0), pointer(weights[strip], 0)
    baseline, line = pointer(baselines[strip], 0), pointer(lines[strip], 0)
    (spike_edges, senders), (open_edges, opened), (close_edges, closed) = events
    sender = pointer(senders, 0)
    for step in range(steps):
        slot = (start + step) % _SPAN
        q = get(state, _Q)
        response = get(state, _RESPONSE) + q - get(state, _PAST_Q + slot)
        response = where(response > _NOTHING, response, 0.0)
        put(state, _RESPONSE, response)
        put(state, _PAST_Q + slot, q)

        for event in range(open_edges[step], open_edges[step + 1]):
            put(baseline, opened[event], q)
        for event in range(close_edges[step], close_edges[step + 1]):
            neuron = closed[event]
            peak = outcomes[neuron // LANES, step // _SPAN, 0, neuron % LANES]
            fired = outcomes[neuron // LANES, step // _SPAN, 1, neuron % LANES]
            row = 4 * neuron + 2 * (fired > 0)
            slope, intercept = get(line, row), get(line, row + 1)
            error = slope * peak + intercept - (response * (1 / _SPAN) - get(baseline, neuron))
            put(line, row, slope - error * (lr * peak))
            put(line, row + 1, intercept - error * lr)

        arriving = strips.summed_weights(weight, sender, spike_edges[step], spike_edges[step + 1])
        spiked = convert(_fire(state, _filtered(state, _INPUT, slot, arriving)), np.float64)
        put(state, _COUNT, get(state, _COUNT) + spiked)
        q = _filtered(state, _OUTPUT, slot, spiked)
        put(state, _Q, where(q > _NOTHING, q, 0.0))
