"""``stimulation`` in kernels, on strips of neurons with one neuron to a lane.

In RDD and STDWI no neuron affects another of its own population or of the one below. So each strip
runs through a stretch of time by itself, and the threads cannot change the result.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.firing import LANES, TINY
from torchsal.engine.kernels.noise import hash_counter, uniform
from torchsal.engine.kernels.rows import aligned_zeros
from torchsal.engine.kernels.simd import (
    bits,
    convert,
    count_bits,
    full,
    load,
    lowest_bit,
    pointer,
    store,
    where,
)
from torchsal.engine.kernels.threads import run_long
from torchsal.engine.stimulation import RDD_REFRACTORY, Drive, driven_count

#: Vectors have no "≥", so v ≥ 1 is v > BELOW_THRESHOLD.
BELOW_THRESHOLD = float(np.nextafter(1.0, 0.0))
#: The ``edges`` and ``neurons`` of :func:`by_step`.
Events = tuple[np.ndarray, np.ndarray]
# Steps times neurons of one stretch. It bounds the memory, and the wait after Ctrl-C.
_STRETCH = 2**23
_LONGEST_STRETCH = 2**16

_SPAN = 30  # of RDD's PSP, and of a window
_SLOW, _FAST = math.exp(-1 / 10), math.exp(-1 / 3)
_SLOW_END, _FAST_END = _SLOW ** (_SPAN + 1), _FAST ** (_SPAN + 1)
# Far below the smallest value of a PSP, and far above rounding errors.
_NOTHING = 1e-9

# The rows of a strip's state in RDD. A filter has two exponentials and a ring of its past input.
_FILTER = 2 + _SPAN
_V, _REST, _INPUT = 0, 1, 2
_U, _WINDOW, _PEAK, _FIRED, _LOWER_ROWS = range(_INPUT + _FILTER, _INPUT + _FILTER + 5)
_COUNT, _Q, _RESPONSE, _PAST_Q = range(_INPUT + _FILTER, _INPUT + _FILTER + 4)
_OUTPUT = _PAST_Q + _SPAN
_UPPER_ROWS = _OUTPUT + _FILTER

# STDWI's decays over one step.
_PSP_SLOW, _PSP_FAST, _TRACE_FAST, _TRACE_SLOW = (math.exp(-0.25 / tau) for tau in (10, 3, 10, 200))
_LANE_BITS = 1 << np.arange(LANES, dtype=np.int32)


def strip_count(neurons: int) -> int:
    return -(-neurons // LANES)


def to_strips(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """(neurons, ...) → (strips, ..., LANES), padded with zeros."""
    whole, rest = divmod(len(values), LANES)
    strips = aligned_zeros((strip_count(len(values)), *values.shape[1:], LANES), dtype)
    by_neuron = np.moveaxis(strips, -1, 1)
    by_neuron[:whole] = values[: whole * LANES].reshape(by_neuron[:whole].shape)
    by_neuron[whole:, :rest] = values[whole * LANES :]
    return strips


def from_strips(strips: np.ndarray, neurons: int) -> np.ndarray:
    """(strips, ..., LANES) → (neurons, ...)."""
    return np.moveaxis(strips, -1, 1).reshape(-1, *strips.shape[1:-1])[:neurons]


def run_strips(function: Any, strips: int, *arguments: Any) -> None:
    """Call the kernel ``function(strip, *arguments)`` for every strip, on torch's threads."""
    if not function.signatures:  # compiles here, where it can be interrupted
        function.compile(tuple(map(function.typeof_pyval, (0, *arguments))))

    def work(first: int, end: int, stop: np.ndarray) -> None:
        for strip in range(first, end):
            if not stop[0]:
                function(strip, *arguments)

    run_long(work, strips)


def new_masks(strips: int, steps: int) -> np.ndarray:
    """Room for one kind of event: a word for each strip and step, with a bit for each lane."""
    return np.empty((strips, steps), np.uint16)


@kernel
def by_step(masks: np.ndarray) -> Events:
    """List the events: those of step t belong to ``neurons[edges[t] : edges[t + 1]]``."""
    strips, steps = masks.shape
    edges = np.zeros(steps + 2, np.int32)
    for strip in range(strips):
        for step in range(steps):
            edges[step + 2] += count_bits(np.int64(masks[strip, step]))
    for step in range(steps):
        edges[step + 2] += edges[step + 1]
    neurons = np.empty(edges[-1], np.int32)
    for strip in range(strips):
        for step in range(steps):
            mask = np.int64(masks[strip, step])
            while mask:
                neurons[edges[step + 1]] = strip * LANES + lowest_bit(mask)
                edges[step + 1] += 1
                mask &= mask - 1
    return edges, neurons


@inlined
def get(rows: Any, row: int) -> Any:
    return load(rows, row * LANES, LANES)


@inlined
def put(rows: Any, row: int, values: Any) -> None:
    store(rows, row * LANES, values)


@inlined
def summed_weights(weights: Any, senders: Any, first: int, end: int) -> Any:
    """What the spikes of ``senders[first:end]`` bring to a strip."""
    total = full(0, np.float64, LANES)
    for event in range(first, end):
        total = total + get(weights, senders[event])
    return total


def stimulus(
    neurons: int, steps: int, drive: Drive, *, seed: int, receivers: int = 0
) -> Iterator[np.ndarray]:
    """Yield spike counts as (strips, steps, LANES), one stretch of time after another."""
    generator = np.random.default_rng(seed)
    keys = to_strips(generator.integers(2**32, size=neurons, dtype=np.uint32), np.uint32)
    chances, driven, block = np.array(drive.tails, np.float32), driven_count(neurons), drive.block
    stretch = block * max(min(_STRETCH // max(neurons, receivers), _LONGEST_STRETCH) // block, 1)
    for start in range(0, steps, stretch):
        length = min(stretch, steps - start)
        lots = generator.random((-(-length // block), neurons))
        chosen = lots <= np.partition(lots, driven - 1)[:, driven - 1, None]
        is_on = to_strips(chosen.T, np.int32)
        counts = aligned_zeros((len(keys), length, LANES), np.uint8)
        run_strips(_draw, len(keys), counts, is_on, keys, chances, np.uint64(seed), start, block)
        yield counts


@kernel
def _draw(
    strip: int,
    counts: np.ndarray,
    is_on: np.ndarray,
    keys: np.ndarray,
    tails: np.ndarray,
    seed: np.uint64,
    start: int,
    block: int,
) -> None:
    out, own_keys = pointer(counts[strip], 0), get(pointer(keys, 0), strip)
    for index in range(is_on.shape[1]):
        driven = get(pointer(is_on[strip], 0), index) > 0
        for step in range(index * block, min((index + 1) * block, counts.shape[1])):
            draw = where(driven, uniform(own_keys, hash_counter(seed, start + step)), 1.0)
            count = full(0, np.uint8, LANES)
            for at_least in range(len(tails)):
                count = count + convert(draw < tails[at_least], np.uint8)
            put(out, step, count)


def fit_lines(
    weight: np.ndarray,
    lines: np.ndarray,
    stimulus: Iterable[np.ndarray],
    lr: float,
    tally: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    n_out, n_in = weight.shape
    weights, fitted = to_strips(weight), to_strips(lines)
    baselines = aligned_zeros(weights.shape, np.float64)
    lower = aligned_zeros((strip_count(n_in), _LOWER_ROWS, LANES), np.float64)
    upper = aligned_zeros((strip_count(n_out), _UPPER_ROWS, LANES), np.float64)
    lower[:, _V] = lower[:, _U] = upper[:, _V] = -1
    start = 0
    for counts in stimulus:
        steps = counts.shape[1]
        masks = tuple(new_masks(len(lower), steps) for _ in range(3))
        # A neuron closes at most one window in _SPAN steps.
        outcomes = aligned_zeros((len(lower), steps // _SPAN + 1, 2, LANES), np.float64)
        run_strips(_rdd_lower, len(lower), lower, counts, start, *masks, outcomes)
        events = tuple(map(by_step, masks))
        if tally is not None:
            tally += len(events[0][1])
        pairs = weights, baselines, fitted
        run_strips(_rdd_upper, len(upper), upper, *pairs, events, outcomes, start, steps, lr)
        start += steps
    return from_strips(fitted, n_out), from_strips(upper[:, _COUNT], n_out)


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
def _rdd_step(state: Any, current: Any) -> Any:
    """Advance the voltage and the refractory counter, which may run below 0."""
    rest, v = get(state, _REST) - 1.0, get(state, _V) * 0.3 + current * 0.6
    spiked = (v > BELOW_THRESHOLD) & (rest < 0.5)
    put(state, _V, where(spiked, -1.0, v))
    put(state, _REST, where(spiked, RDD_REFRACTORY, rest))
    return spiked


@kernel
def _rdd_lower(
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
        spiked = _rdd_step(state, current)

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
def _rdd_upper(
    strip: int,
    states: np.ndarray,
    weights: np.ndarray,
    baselines: np.ndarray,
    lines: np.ndarray,
    events: tuple[Events, Events, Events],
    outcomes: np.ndarray,
    start: int,
    steps: int,
    lr: float,
) -> None:
    """Let the upper neurons answer the spikes, and fit the lines to their responses.

    All windows are equally long, so the response R of a pair is its upper neuron's running sum. A
    pair is therefore touched only when a window of its lower neuron opens or closes.
    """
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

        arriving = summed_weights(weight, sender, spike_edges[step], spike_edges[step + 1])
        spiked = convert(_rdd_step(state, _filtered(state, _INPUT, slot, arriving)), np.float64)
        put(state, _COUNT, get(state, _COUNT) + spiked)
        q = _filtered(state, _OUTPUT, slot, spiked)
        put(state, _Q, where(q > _NOTHING, q, 0.0))


def infer_weights(
    weight: np.ndarray,
    estimate: np.ndarray,
    stimulus: Iterable[np.ndarray],
    lr: float,
    decay: float,
    tally: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    n_out, n_in = weight.shape
    weights, estimates = to_strips(weight), to_strips(estimate.T)
    lower = aligned_zeros((strip_count(n_in), 3, LANES), np.float64)
    upper = aligned_zeros((strip_count(n_out), 3, LANES), np.float64)
    traces = aligned_zeros((len(lower), 2, LANES), np.float64)
    totals = np.zeros(n_out, np.int64)
    for counts in stimulus:
        below, above = (new_masks(len(states), counts.shape[1]) for states in (lower, upper))
        run_strips(_stdwi_fire, len(lower), lower, counts, None, below)
        arriving = by_step(below)
        if tally is not None:
            tally += len(arriving[1])
        run_strips(_stdwi_fire, len(upper), upper, weights, arriving, above)
        edges, fired = by_step(above)
        run_strips(_stdwi_learn, len(lower), traces, estimates, below, edges, fired, lr, decay)
        totals += np.bincount(fired, minlength=n_out)
    return from_strips(estimates, n_in).T, totals


@kernel
def _stdwi_fire(
    strip: int, states: np.ndarray, inputs: np.ndarray, below: Events | None, spikes: np.ndarray
) -> None:
    """Run either population. ``inputs`` is the stimulus, or the weights of the spikes ``below``.

    A neuron's state is its voltage and its input's two exponentials, which act a step later.
    """
    state, given = pointer(states[strip], 0), pointer(inputs[strip], 0)
    v, slow, fast = get(state, 0), get(state, 1), get(state, 2)
    for step in range(spikes.shape[1]):
        if below is None:
            arriving = convert(get(given, step), np.float64) * 10.0
        else:
            edges, senders = below
            arriving = summed_weights(given, pointer(senders, 0), edges[step], edges[step + 1])
        v = v * 0.975 + (slow - fast) * (0.0125 / 7)
        spikes[strip, step] = bits(v > BELOW_THRESHOLD)
        v = where(v > BELOW_THRESHOLD, -1.0, v)
        slow, fast = slow * _PSP_SLOW + (arriving + TINY), fast * _PSP_FAST + (arriving + TINY)
    put(state, 0, v)
    put(state, 1, slow)
    put(state, 2, fast)


@kernel
def _stdwi_learn(
    strip: int,
    traces: np.ndarray,
    estimates: np.ndarray,
    spikes: np.ndarray,
    edges: np.ndarray,
    fired: np.ndarray,
    lr: float,
    decay: float,
) -> None:
    """Follow the traces of a lower strip, and read them at each spike of an upper neuron."""
    trace, estimate = pointer(traces[strip], 0), pointer(estimates[strip], 0)
    fast, slow, lane_bits = get(trace, 0), get(trace, 1), get(pointer(_LANE_BITS, 0), 0)
    for step in range(spikes.shape[1]):
        fast, slow = fast * _TRACE_FAST + TINY, slow * _TRACE_SLOW + TINY
        if spikes[strip, step]:
            own = (full(spikes[strip, step], np.int32, LANES) & lane_bits) > 0
            fast, slow = where(own, fast + 1.0, fast), where(own, slow + 0.05, slow)
        for event in range(edges[step], edges[step + 1]):
            old = get(estimate, fired[event])
            put(estimate, fired[event], old + (fast - slow - old * decay) * lr)
    put(trace, 0, fast)
    put(trace, 1, slow)
