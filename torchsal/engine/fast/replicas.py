"""The kernel of ``populations``: whole runs of replicas, block by block."""

from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined, kernel
from torchsal.engine.fast.helpers.noise import hash_counter
from torchsal.engine.fast.helpers.rows import PADDING
from torchsal.engine.fast.helpers.simd import convert, full, load, pointer, store
from torchsal.engine.fast.neurons import Cells, Wiring, advance
from torchsal.engine.fast.pairs import Pairing, add_pairs
from torchsal.engine.fast.runs import Jobs
from torchsal.engine.fast.uneven import Uneven, advance_unevenly, restart


@inlined
def _copy(target: Any, source: Any, count: int) -> None:
    for i in range(0, count, PADDING):
        store(target, i, load(source, i, PADDING))


@inlined
def _clear(floats: Any, count: int) -> None:
    for i in range(0, count, PADDING):
        store(floats, i, full(0, np.float32, PADDING))


@inlined
def _count(counts: Any, spikes: Any, neurons: int, steps: int) -> None:
    for i in range(0, neurons, PADDING):
        total = full(0, np.int16, PADDING)
        for t in range(steps):
            total = total + convert(load(spikes, t * neurons + i, PADDING), np.int16)
        store(counts, i, load(counts, i, PADDING) + convert(total, np.int64))


@inlined
def _record(wiring: Wiring, out: Any, spikes: Any) -> None:
    written = 0
    for population in range(len(wiring.sizes)):
        start = pointer(wiring.starts, 0)[population]
        for i in range(start, start + pointer(wiring.sizes, 0)[population]):
            out[written] = spikes[i]
            written += 1


@kernel
def run_replicas(
    wiring: Wiring,
    jobs: Jobs,
    pairs: np.ndarray,
    cells: Cells,
    uneven: Uneven | None,
    pairing: Pairing,
    block: np.ndarray,
    first: int,
    end: int,
    stop: np.ndarray,
) -> None:
    """Run the jobs from ``first`` up to ``end``, each from its stored history of spikes.

    A job advances a block of steps at a time. A block begins with the ``past`` rows of spikes that
    came before it, so that PSPs and pairs can reach across its edge. In a job's first block those
    rows are replayed, to rebuild the PSPs under the present weights. After each block of measured
    steps (the warm-up has negative times), its spikes are counted, paired and recorded.

    Each row of ``pairs`` holds post, pre, an offset into a job's sums, and which terms of G to add.
    """
    _, past, neurons = jobs.history.shape
    starts, sizes, spikes = pointer(wiring.starts, 0), pointer(wiring.sizes, 0), pointer(block, 0)
    for job in range(first, end):
        network = job // jobs.replicas
        steps = jobs.steps[network]
        if steps == 0:
            continue
        stream = hash_counter(jobs.seed, job)
        history = pointer(jobs.history, job * past * neurons)
        _clear(pointer(cells.arriving, 0), neurons)
        _clear(pointer(cells.filters, 0), cells.filters.size)
        _copy(spikes, history, past * neurons)
        for i in range(neurons):
            pointer(cells.rest, 0)[i] = 0
        if uneven is not None:  # Numba settles this when it compiles.
            restart(uneven, network)

        # Row 0 comes first only once: the history is replayed through the present weights.
        now, ring, row = -jobs.warmup, 0, 0
        while now < steps and not stop[0]:
            length = min(len(block) - past, -now if now < 0 else steps - now)
            for t in range(row, past + length):
                key = hash_counter(stream, now + t - past)
                present = pointer(spikes, t * neurons)
                if uneven is None:
                    advance(wiring, cells, network, ring, key, present, t < past)
                else:
                    advance_unevenly(wiring, uneven, network, key, present, min(t, past), t < past)
                ring = 0 if ring == wiring.ring - 1 else ring + 1
            if now >= 0:
                new = pointer(spikes, past * neurons)
                _count(pointer(jobs.counts, job * neurons), new, neurons, length)
                for index in range(len(pairs)):
                    pair = pointer(pairs, 4 * index)
                    post, pre = pair[0], pair[1]
                    add_pairs(
                        pairing,
                        pointer(jobs.sums, job * jobs.sums.shape[1] + pair[2]),
                        pointer(spikes, starts[post]),
                        sizes[post],
                        pointer(spikes, starts[pre]),
                        starts[pre + 1] - starts[pre],
                        neurons,
                        past,
                        past + length,
                        pair[3],
                    )
                recorded, job_count, width = jobs.recording.shape
                for t in range(length if recorded else 0):
                    out = pointer(jobs.recording, ((now + t) * job_count + job) * width)
                    _record(wiring, out, pointer(new, t * neurons))
            _copy(spikes, pointer(spikes, length * neurons), past * neurons)
            now, row = now + length, past
        _copy(history, spikes, past * neurons)
