"""The compiled loop of ``tiles``.

A row of spikes has one byte for each neuron: ``LONG`` for the long side, then ``SHORT`` for the
short side. Weights and potentials are 16-bit fixed-point numbers.

The jobs' sums are ``(terms, jobs, SHORT, LONG)``. One term is G of the synapses onto the short
side. With two, the pairs in which the short side fires first are kept apart from those in which it
fires last.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.fast.firing import FIXED_ONE, FIXED_RANGE, fires_fixed
from torchsal.engine.fast.helpers import simd
from torchsal.engine.fast.helpers.compiled import inlined, kernel
from torchsal.engine.fast.helpers.noise import hash_counter, uniform_shorts
from torchsal.engine.fast.helpers.simd import load, pointer, store
from torchsal.engine.fast.pairs import balance
from torchsal.engine.fast.runs import Jobs

SHORT, LONG, ALL = 64, 128, 192
_SYNAPSES = SHORT * LONG
# A neuron fires on every other step at most, so a block's counts fit in a signed byte.
_BLOCK = 252


class Scratch(NamedTuple):
    """The working memory of one thread, small enough to stay in its cache."""

    weights: np.ndarray  # a row for each sender: those of the long side, then of the short
    potentials: np.ndarray  # the biases, and this step's potentials
    spikes: np.ndarray  # a ring of four rows
    pairs: np.ndarray  # the pair counts of the present block of steps
    counts: np.ndarray  # the spike counts of that block


def new_scratch() -> Scratch:
    """Allocate the working memory of one thread."""
    return Scratch(
        simd.aligned_zeros(2 * _SYNAPSES, np.int16),
        simd.aligned_zeros(2 * ALL, np.int16),
        simd.aligned_zeros(4 * ALL, np.uint8),
        simd.aligned_zeros(2 * _SYNAPSES, np.int8),
        simd.aligned_zeros(ALL, np.uint8),
    )


@inlined
def _to_fixed(value: float) -> Any:
    return np.int16(np.rint(value * np.float32(FIXED_ONE)))


@inlined
def _pack(
    scratch: Scratch, to_short: Any, to_long: Any, biases: Any, short: int, long: int
) -> None:
    """Round one tile's weights and biases into the scratch memory. Padding never fires."""
    weights, potentials = pointer(scratch.weights, 0), pointer(scratch.potentials, 0)
    for i in range(short):
        for j in range(long):
            weights[_SYNAPSES + i * LONG + j] = _to_fixed(to_long[i * long + j])
        for j in range(long):
            weights[j * SHORT + i] = _to_fixed(to_short[i * long + j])
    for i in range(ALL):
        is_real = i < long or LONG <= i < LONG + short
        potentials[i] = _to_fixed(biases[i] if is_real else -FIXED_RANGE)


@inlined
def _spike_mask(spikes: Any, first: int) -> int:
    """Return the spikes of the 64 neurons from ``first`` on, one in each bit."""
    return simd.bits(load(spikes, first, SHORT) > 0)


@inlined
def _step(scratch: Scratch, keys: Any, key: Any, last: Any, now: Any) -> None:
    """Draw the spikes ``now`` from the ``last`` ones.

    Each side's potentials are its biases plus one row of weights for each spike of the other side.
    With τ = 2, a neuron is refractory exactly if it fired on the last step.
    """
    weights, biases = pointer(scratch.weights, 0), pointer(scratch.potentials, 0)
    potentials, fired = pointer(biases, ALL), _spike_mask(last, LONG)
    long = load(biases, 0, LONG)
    while fired:
        long = long + load(weights, _SYNAPSES + simd.lowest_bit(fired) * LONG, LONG)
        fired &= fired - 1
    store(potentials, 0, long)
    short = load(biases, LONG, SHORT)
    for first in (0, SHORT):
        rows, fired = pointer(weights, first * SHORT), _spike_mask(last, first)
        while fired:
            short = short + load(rows, simd.lowest_bit(fired) * SHORT, SHORT)
            fired &= fired - 1
    store(potentials, LONG, short)
    for i in range(0, ALL, SHORT):
        draws = uniform_shorts(load(keys, i >> 1, 32), key)
        spike = simd.convert(fires_fixed(load(potentials, i, SHORT), draws), np.uint8)
        store(now, i, spike & (load(last, i, SHORT) ^ 1))


@inlined
def _add_pairs(pairs: Any, fired: int, change: Any) -> None:
    """Add ``change``, a row over the long side, for each short-side spike in ``fired``."""
    while fired:
        at = simd.lowest_bit(fired) * LONG
        store(pairs, at, load(pairs, at, LONG) + simd.convert(change, np.int8))
        fired &= fired - 1


@inlined
def _flush(scratch: Scratch, jobs: Jobs, job: int, unit: float) -> None:
    """Move a block's byte-sized counts into the job's totals, before they can overflow."""
    pairs, counts = pointer(scratch.pairs, 0), pointer(scratch.counts, 0)
    for term in range(len(jobs.sums)):
        sums = pointer(jobs.sums, (term * jobs.sums.shape[1] + job) * _SYNAPSES)
        for i in range(0, _SYNAPSES, 32):
            new = simd.convert(load(pairs, term * _SYNAPSES + i, 32), np.float32)
            store(sums, i, load(sums, i, 32) + new * unit)
            store(pairs, term * _SYNAPSES + i, simd.full(0, np.int8, 32))
    for i in range(ALL):
        pointer(jobs.counts, job * ALL)[i] += counts[i]
        counts[i] = 0


@inlined
def _row(scratch: Scratch, t: int) -> Any:
    """Point to the spikes of step ``t``, which must be one of the latest four."""
    return pointer(scratch.spikes, (t & 3) * ALL)


@inlined
def _run(scratch: Scratch, keys: Any, jobs: Jobs, job: int, unit: float, stop: np.ndarray) -> None:
    """Run one replica: the warm-up at negative t, and then the measured steps.

    With a window of one step, a short-side spike at t − 1 pairs with the long side's spikes at
    t − 2 and at t. Both are known once step t has been drawn, so pairs are counted one step late,
    and the loop makes one further turn in which nothing fires. A pair belongs to the run that holds
    its later spike, so that consecutive runs count each pair once.
    """
    network, stream, terms = job // jobs.replicas, hash_counter(jobs.seed, job), len(jobs.sums)
    steps, history = jobs.steps[network], pointer(jobs.history, job * 2 * ALL)
    pairs, counts = pointer(scratch.pairs, 0), pointer(scratch.counts, 0)
    ended, silent = pointer(pairs, _SYNAPSES), simd.full(0, np.uint8, LONG)
    store(_row(scratch, -jobs.warmup - 1), 0, load(history, ALL, ALL))
    store(_row(scratch, -jobs.warmup - 2), 0, load(history, 0, ALL))
    flush_at = _BLOCK
    for t in range(-jobs.warmup, steps + 1):
        last, now = _row(scratch, t - 1), _row(scratch, t)
        if t < steps:
            _step(scratch, keys, hash_counter(stream, t), last, now)
        if t < 0:
            continue
        # A pair counts in the run of its later spike.
        earlier = load(_row(scratch, t - 2), 0, LONG) if t else silent
        later = load(now, 0, LONG) if t < steps else silent
        if terms == 1:
            _add_pairs(pairs, _spike_mask(last, LONG), balance(later, earlier))
        elif terms == 2:
            _add_pairs(pairs, _spike_mask(last, LONG), later)
            _add_pairs(ended, _spike_mask(last, LONG), earlier)
        if t < steps:
            store(counts, 0, load(counts, 0, ALL) + load(now, 0, ALL))
            if len(jobs.recording):
                out = pointer(jobs.recording, (t * len(jobs.counts) + job) * len(jobs.real))
                for neuron in range(len(jobs.real)):
                    out[neuron] = now[pointer(jobs.real, 0)[neuron]]
        if t in (flush_at, steps):
            _flush(scratch, jobs, job, unit)
            flush_at += _BLOCK
            if stop[0]:
                return
    store(history, 0, load(_row(scratch, steps - 2), 0, ALL))
    store(history, ALL, load(_row(scratch, steps - 1), 0, ALL))


@kernel
def run_replicas(
    to_short: np.ndarray,
    to_long: np.ndarray,
    biases: np.ndarray,
    keys: np.ndarray,
    jobs: Jobs,
    units: np.ndarray,
    scratch: Scratch,
    first: int,
    end: int,
    stop: np.ndarray,
) -> None:
    """Run the jobs from ``first`` up to ``end``. Replicas of one tile share its packed weights.

    ``units`` says for each network what one pair adds to G.
    """
    (_, short, long), packed = to_short.shape, -1
    for job in range(first, end):
        network = job // jobs.replicas
        if jobs.steps[network] == 0 or stop[0]:
            continue
        if network != packed:
            at, packed = network * short * long, network
            own = pointer(biases, network * ALL)
            _pack(scratch, pointer(to_short, at), pointer(to_long, at), own, short, long)
        _run(scratch, pointer(keys, 0), jobs, job, units[network], stop)
