"""``populations`` in kernels: the general one, which is here, and a faster one for ``tiles``.

A step of the general kernel is in ``even``, or in ``uneven`` if the network has a ``timing``. Both
write spikes into a block of bytes, from which ``pairs`` then finds G.
"""

from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.noise import hash_counter
from torchsal.engine.kernels.rows import PADDING, aligned_zeros, padded, places_of
from torchsal.engine.kernels.simd import convert, full, load, pointer, store
from torchsal.engine.kernels.threads import run_long
from torchsal.engine.populations.cpu import even, tiles, uneven
from torchsal.engine.populations.cpu.pairs import (
    BOTH,
    LONGEST_BLOCK,
    POST_FIRST,
    PRE_FIRST,
    Pairing,
    add_pairs,
    prepare_pairing,
)
from torchsal.engine.populations.cpu.pairs import correlate as correlate
from torchsal.engine.populations.cpu.runs import Runs
from torchsal.engine.populations.network import Activity, Pair, Plan

# Long enough for dozens of spikes of each neuron, short enough for its traces to stay in cache.
_BLOCK_REFRACTORY_TIMES = 100


def simulate(plan: Plan) -> Activity:
    """Run a plan on the fastest kernel that applies.

    In the general kernel, each replica adds its pair counts to one flat row of ``sums``. Every
    requested term of G has a block of its own there, starting at its offset.
    """
    if as_tiles := tiles.tiles_of(plan):
        return tiles.simulate(plan, as_tiles)
    network, wiring = plan.network, even.pack(plan.network)
    sizes, tau, device = network.sizes, network.tau_ref, network.device
    batch, replicas, past, _ = plan.history.shape
    count, width = batch * replicas, int(wiring.starts[-1])
    _, real = places_of(sizes)

    terms = (POST_FIRST, PRE_FIRST) if plan.apart else (BOTH,)
    passes = [(*pair, term) for pair in plan.pairs for term in terms]
    offsets = list(accumulate((sizes[a] * padded(sizes[b]) for a, b, _ in passes), initial=0))
    pairs = [(a, b, at, term) for (a, b, term), at in zip(passes, offsets, strict=False)]
    timing = uneven.pack(network, wiring, real) if network.timing else None
    runs = Runs.of(plan, real, width, aligned_zeros((count, offsets[-1]), np.float32))
    table = np.array(pairs, np.int64).reshape(-1, 4)
    rows = past + min(_BLOCK_REFRACTORY_TIMES * tau, LONGEST_BLOCK)
    largest_post = max((sizes[post] for post, _ in plan.pairs), default=0)

    def work(first: int, end: int, stop: np.ndarray) -> None:
        pairing = prepare_pairing(plan.window, tau, rows, largest_post)
        block = aligned_zeros((rows, width), np.uint8)
        cells, own = even.new_cells(wiring), timing and uneven.with_own_state(timing)
        _run(wiring, runs, table, cells, own, pairing, block, first, end, stop)

    run_long(work, count)

    unit = prepare_pairing(plan.window, tau, 0, 0).unit
    sums = runs.sums.reshape(batch, plan.splits, replicas // plan.splits, offsets[-1])
    sums = sums[:, :, 0] if replicas == plan.splits else sums.sum(2)
    sums *= (plan.splits * unit / runs.measured).astype(np.float32)[:, None, None]
    g: dict[Pair, Tensor] = {}
    for post, pre, offset, term in pairs:
        own = torch.from_numpy(sums)[:, :, offset : offset + sizes[post] * padded(sizes[pre])]
        own = own.unflatten(2, (sizes[post], -1))[..., : sizes[pre]].to(device)
        g[post, pre] = torch.stack([g[post, pre], -own]) if term == PRE_FIRST else own
    return runs.activity(plan, g)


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
def _record(wiring: even.Wiring, out: Any, spikes: Any) -> None:
    written = 0
    for population in range(len(wiring.sizes)):
        start = pointer(wiring.starts, 0)[population]
        for i in range(start, start + pointer(wiring.sizes, 0)[population]):
            out[written] = spikes[i]
            written += 1


@kernel
def _run(
    wiring: even.Wiring,
    runs: Runs,
    pairs: np.ndarray,
    cells: even.Cells,
    timing: uneven.Timing | None,
    pairing: Pairing,
    block: np.ndarray,
    first: int,
    end: int,
    stop: np.ndarray,
) -> None:
    """Do the runs from ``first`` up to ``end``, each from its stored history of spikes.

    A run advances a block of steps at a time. A block begins with the ``past`` rows of spikes that
    came before it, so that PSPs and pairs can reach across its edge. In a run's first block those
    rows are replayed, to rebuild the PSPs under the present weights. After each block of measured
    steps (the warm-up has negative times), its spikes are counted, paired and recorded.

    Each row of ``pairs`` holds post, pre, an offset into a run's sums, and which terms of G to add.
    """
    _, past, neurons = runs.history.shape
    starts, sizes, spikes = pointer(wiring.starts, 0), pointer(wiring.sizes, 0), pointer(block, 0)
    for run in range(first, end):
        network = run // runs.replicas
        steps = runs.steps[network]
        if steps == 0:
            continue
        stream = hash_counter(runs.seed, run)
        history = pointer(runs.history, run * past * neurons)
        _clear(pointer(cells.arriving, 0), neurons)
        _clear(pointer(cells.filters, 0), cells.filters.size)
        _copy(spikes, history, past * neurons)
        for i in range(neurons):
            pointer(cells.rest, 0)[i] = 0
        if timing is not None:  # Numba settles this when it compiles.
            uneven.restart(timing, network)

        # Row 0 comes first only once: the history is replayed through the present weights.
        now, ring, row = -runs.warmup, 0, 0
        while now < steps and not stop[0]:
            length = min(len(block) - past, -now if now < 0 else steps - now)
            for t in range(row, past + length):
                key = hash_counter(stream, now + t - past)
                present = pointer(spikes, t * neurons)
                if timing is None:
                    even.advance(wiring, cells, network, ring, key, present, t < past)
                else:
                    uneven.advance(wiring, timing, network, key, present, min(t, past), t < past)
                ring = 0 if ring == wiring.ring - 1 else ring + 1
            if now >= 0:
                new = pointer(spikes, past * neurons)
                _count(pointer(runs.counts, run * neurons), new, neurons, length)
                for index in range(len(pairs)):
                    pair = pointer(pairs, 4 * index)
                    post, pre = pair[0], pair[1]
                    add_pairs(
                        pairing,
                        pointer(runs.sums, run * runs.sums.shape[1] + pair[2]),
                        pointer(spikes, starts[post]),
                        sizes[post],
                        pointer(spikes, starts[pre]),
                        starts[pre + 1] - starts[pre],
                        neurons,
                        past,
                        past + length,
                        pair[3],
                    )
                recorded, run_count, width = runs.recording.shape
                for t in range(length if recorded else 0):
                    out = pointer(runs.recording, ((now + t) * run_count + run) * width)
                    _record(wiring, out, pointer(new, t * neurons))
            _copy(spikes, pointer(spikes, length * neurons), past * neurons)
            now, row = now + length, past
        _copy(history, spikes, past * neurons)
