"""``sampling`` in a kernel for long refractory times.

Between a spike and the end of a PSP nothing changes. The odds are worked out at those events only,
and every other step costs one draw.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.firing import balance, exponent_of, fires, odds_of
from torchsal.engine.kernels.noise import hash_counter, neuron_keys, uniform
from torchsal.engine.kernels.rows import append_bits, padded
from torchsal.engine.kernels.simd import bits, load, lowest_bit, pointer, store, where
from torchsal.engine.sampling import ON, SPIKE, Sampling, Tally

LANES = 8
# Few enough that Ctrl-C need not wait long, and that the sums fit in 32 bits.
_NEURON_STEPS_PER_CALL = 2**24
# Noise is drawn ahead, for _DRAWN steps at a time and for _STRIDE steps under one key. The search
# for the next spike, whose end no CPU can predict, then has little work to throw away.
_DRAWN, _STRIDE = 256, 16
_DRAW_LANES = 2 * LANES
_LANE_BITS = 1 << np.arange(LANES, dtype=np.int32)


class _Results(NamedTuple):
    """What the loop changes. ``Sampling`` describes the ages and the recording."""

    ages: np.ndarray
    recording: np.ndarray
    spikes: np.ndarray  # (n,)
    later: np.ndarray  # (n, n) the overlaps of the pairs in which i fired after j
    together: np.ndarray  # (n, n) the steps on which both fired, for i > j
    dwell: np.ndarray  # the steps spent in each state


def sample(job: Sampling) -> Tally:
    n, tau_ref, ages, places = len(job.bias), job.tau_ref, job.ages, job.places
    width = padded(n, LANES)
    rows, offsets = np.zeros((n, width)), np.full(width, math.inf)
    rows[:, :n] = exponent_of(job.weight.T, 0)
    offsets[:n] = exponent_of(job.bias, math.log(tau_ref))
    record = np.zeros((0, n), np.uint8) if job.recording is None else job.recording
    later, together = np.zeros((2, n, n))
    results = _Results(ages, record, np.zeros(n), later, together, np.zeros(places.sum() + 1))

    keys, stream = neuron_keys(_STRIDE * width), np.uint64(job.seed)
    advance, now = _advance_few if width == LANES else _advance_many, -job.settle
    while now < job.steps:
        end = min(now + max(_NEURON_STEPS_PER_CALL // width, 1), 0 if now < 0 else job.steps)
        wiring = _Wiring(rows, offsets, keys, places, tau_ref, stream, ages.argsort()[::-1].copy())
        advance(wiring, results, now, end)
        now = end
    half = later + tau_ref * together
    overlaps = half + half.T + np.diag(tau_ref * results.spikes)
    timing = balance(later.T, later)
    return Tally(results.spikes, overlaps, timing, results.dwell)


class _Wiring(NamedTuple):
    rows: np.ndarray  # (n, width) what each neuron's PSP adds to the exponents of the odds
    offsets: np.ndarray  # (width,) those exponents with no input
    keys: np.ndarray
    places: np.ndarray  # (n,) each neuron's bit in the index of a state
    tau_ref: int
    seed: np.uint64
    by_age: np.ndarray  # the neurons, from the one that fired longest ago


@kernel
def _advance_few(wiring: _Wiring, results: _Results, first: int, end: int) -> None:
    """Run at most ``LANES`` neurons, for which the odds of every joint state fit in a table."""
    _advance(wiring, results, first, end, LANES, True)


@kernel
def _advance_many(wiring: _Wiring, results: _Results, first: int, end: int) -> None:
    _advance(wiring, results, first, end, len(wiring.offsets), False)


@inlined
def _add_row(potentials: Any, row: Any, sign: float, width: int) -> None:
    for i in range(0, width, LANES):
        store(potentials, i, load(potentials, i, LANES) + load(row, i, LANES) * sign)


@inlined
def _draw(draws: Any, keys: Any, seed: Any, first: int, width: int) -> None:
    for t in range(0, _DRAWN, _STRIDE):
        key = hash_counter(seed, first + t)
        for i in range(0, _STRIDE * width, _DRAW_LANES):
            store(draws, t * width + i, uniform(load(keys, i, _DRAW_LANES), key))


@inlined
def _record(recording: np.ndarray, neuron: int, start: int, end: int) -> None:
    for t in range(max(start, 0), min(end, len(recording))):
        recording[t, neuron] = SPIKE if t == start else ON


@inlined
def _barred(odds: Any, resting: Any) -> Any:
    """Replace the odds of refractory neurons by odds at which no draw makes them fire."""
    return where(resting, 2.0**60, odds)


@inlined
def _set_odds(odds: Any, exponents: Any, free_at: Any, now: int, width: int) -> None:
    for i in range(0, width, LANES):
        own = odds_of(load(exponents, i, LANES))
        store(odds, i, _barred(own, load(free_at, i, LANES) > now))


@inlined
def _tabulate(odds: np.ndarray, exponents: np.ndarray, rows: np.ndarray) -> None:
    """Fill in the odds for each set of neurons that are on, from row 0 of the exponents."""
    for on in range(len(odds)):
        own = load(pointer(exponents, 0), (on & (on - 1)) * LANES, LANES)
        if on:
            own = own + load(pointer(rows, 0), lowest_bit(on) * LANES, LANES)
        store(pointer(exponents, 0), on * LANES, own)
        resting = (load(pointer(_LANE_BITS, 0), 0, LANES) & on) > 0
        store(pointer(odds, 0), on * LANES, _barred(odds_of(own), resting))


@inlined
def _advance(
    wiring: _Wiring, results: _Results, first: int, end: int, width: int, tabled: bool
) -> None:
    """Run the steps from ``first`` up to ``end``, from event to event. Negative steps only settle.

    Each turn of the main loop does four things:

    1. It turns off the neurons whose PSP ends now, and updates the odds. If ``tabled``, they are
       the row ``on`` of a table. Otherwise they are computed from the summed exponents.
    2. It compares draws with those odds, step after step, until a neuron fires, a PSP ends or the
       drawn noise runs out.
    3. For each new spike, it adds its overlap with the PSPs that are still on, and starts its PSP.
    4. It adds the steps that have passed to the time spent in the joint ``state``.
    """
    ages, recording = results.ages, results.recording
    n, tau, steps, measured = len(ages), wiring.tau_ref, end - first, first >= 0
    rows, keys, places = pointer(wiring.rows, 0), pointer(wiring.keys, 0), pointer(wiring.places, 0)
    spikes, dwell = pointer(results.spikes, 0), pointer(results.dwell, 0)
    exponents = np.empty((1 << n if tabled else 1, width))
    odds, draws = np.empty(exponents.shape, np.float32), np.empty((_DRAWN, width), np.float32)
    for i in range(width):
        exponents[0, i] = wiring.offsets[i]
    if tabled:
        _tabulate(odds, exponents, wiring.rows)
    free_at = np.zeros(width, np.int32)  # when each neuron turns off, and may fire again
    overlaps, fired = np.zeros((n, width), np.int32), np.empty(width, np.int64)
    # All stay on equally long, so they turn off in the order in which they fired.
    queue, head, tail, active = np.empty(n, np.uint64), 0, 0, 0
    on: Any = 0  # a bit for each neuron that is on, and so the row of the table of odds
    state = 0
    for j in wiring.by_age:
        if ages[j] < tau:
            free_at[j], queue[tail] = tau - ages[j], j
            tail, active, state = (tail + 1) % n, active + 1, state + places[j]
            if tabled:
                on += 1 << j
            else:
                _add_row(pointer(exponents, 0), pointer(rows, j * width), 1.0, width)
            if first == 0:
                _record(recording, j, -ages[j], tau - ages[j])

    t = drawn = 0
    while t < steps:
        while active and free_at[queue[head]] == t:
            j = np.int64(queue[head])
            head, active, state = 0 if head == n - 1 else head + 1, active - 1, state - places[j]
            if tabled:
                on -= 1 << j
            else:
                _add_row(pointer(exponents, 0), pointer(rows, j * width), -1.0, width)
        if not tabled:
            _set_odds(pointer(odds, 0), pointer(exponents, 0), pointer(free_at, 0), t, width)
        if t == drawn:
            _draw(pointer(draws, 0), keys, wiring.seed, first + t, width)
            drawn += _DRAWN

        since, until = t, min(free_at[queue[head]] if active else steps, steps, drawn)
        count = 0
        while t < until and not count:
            draw = pointer(draws, (t & (_DRAWN - 1)) * width)
            for i in range(0, width, LANES):
                mask = bits(fires(load(pointer(odds, on * width), i, LANES), load(draw, i, LANES)))
                count = append_bits(pointer(fired, 0), count, mask, i)
            t += 1

        spent = t - since
        if count:
            if measured:
                dwell[state] += spent - 1
            spent, now = 1, t - 1
            for k in range(count):
                own = pointer(overlaps, fired[k] * width)
                for i in range(0, width, LANES):
                    left = load(pointer(free_at, 0), i, LANES) - now
                    store(own, i, load(own, i, LANES) + where(left > 0, left, 0))
            for k in range(count):
                j = fired[k]
                free_at[j], queue[tail] = now + tau, j
                tail = 0 if tail == n - 1 else tail + 1
                active, state = active + 1, state + places[j]
                if tabled:
                    on += 1 << j
                else:
                    _add_row(pointer(exponents, 0), pointer(rows, j * width), 1.0, width)
                if measured:
                    spikes[j] += 1
                    for other in range(k):
                        results.together[j, fired[other]] += 1
                    _record(recording, j, first + now, first + now + tau)
        if measured:
            dwell[state] += spent

    for i in range(n):
        ages[i] = min(steps + tau - free_at[i], tau)
        for j in range(n if measured else 0):
            results.later[i, j] += overlaps[i, j]
