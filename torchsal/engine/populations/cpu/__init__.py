"""``populations`` in kernels: the general one, which is here, and a faster one for ``tiles``.

In the general kernel, ``step`` writes spikes into a block of bytes, and ``pairs`` then finds G.
"""

from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.noise import hash_counter
from torchsal.engine.kernels.rows import PADDING, aligned_zeros, padded
from torchsal.engine.kernels.simd import convert, full, load, pointer, store
from torchsal.engine.kernels.threads import run_long
from torchsal.engine.populations.cpu import tiles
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
from torchsal.engine.populations.cpu.runs import Runs, record
from torchsal.engine.populations.cpu.step import advance, new_cells, restart
from torchsal.engine.populations.cpu.wiring import Wiring, pack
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
    network, wiring = plan.network, pack(plan.network, may_use_8_bits=True)
    sizes, tau, device = network.sizes, network.tau_ref, network.device
    batch, replicas, past, _ = plan.history.shape
    count, width = batch * replicas, int(wiring.starts[-1])

    terms = (POST_FIRST, PRE_FIRST) if plan.apart else (BOTH,)
    passes = [(*pair, term) for pair in plan.pairs for term in terms]
    offsets = list(accumulate((sizes[a] * padded(sizes[b]) for a, b, _ in passes), initial=0))
    pairs = [(a, b, at, term) for (a, b, term), at in zip(passes, offsets, strict=False)]
    runs = Runs.of(plan, wiring.real, width, aligned_zeros((count, offsets[-1]), np.float32))
    table = np.array(pairs, np.int64).reshape(-1, 4)
    rows = past + min(_BLOCK_REFRACTORY_TIMES * tau, LONGEST_BLOCK)
    # A window may reach further back than a PSP. Only a membrane remembers all of that.
    forgotten = 0 if wiring.is_lif else past - network.memory
    largest_post = max((sizes[post] for post, _ in plan.pairs), default=0)

    def work(first: int, end: int, stop: np.ndarray) -> None:
        pairing = prepare_pairing(plan.window, tau, rows, largest_post)
        block = aligned_zeros((rows, width), np.uint8)
        _run(wiring, runs, table, new_cells(wiring), pairing, block, forgotten, first, end, stop)

    run_long(work, count)

    sums = runs.sums.reshape(batch, plan.splits, replicas // plan.splits, offsets[-1])
    sums = sums[:, :, 0] if replicas == plan.splits else sums.sum(2)
    sums *= (plan.splits / runs.measured).astype(np.float32)[:, None, None]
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
def _count(counts: Any, spikes: Any, neurons: int, steps: int) -> None:
    for i in range(0, neurons, PADDING):
        total = full(0, np.int16, PADDING)
        for t in range(steps):
            total = total + convert(load(spikes, t * neurons + i, PADDING), np.int16)
        store(counts, i, load(counts, i, PADDING) + convert(total, np.int64))


@kernel
def _run(
    wiring: Wiring,
    runs: Runs,
    pairs: np.ndarray,
    cells: np.ndarray,
    pairing: Pairing,
    block: np.ndarray,
    forgotten: int,
    first: int,
    end: int,
    stop: np.ndarray,
) -> None:
    """Do the runs from ``first`` up to ``end``, each from its stored history of spikes.

    A run advances a block of steps at a time. A block begins with the ``past`` rows of spikes that
    came before it, so that PSPs and pairs can reach across its edge. In a run's first block those
    rows are replayed from ``forgotten`` on, to rebuild the PSPs under the present weights. After
    each block of measured steps (the warm-up has negative times), its spikes are counted, paired
    and recorded.

    Each row of ``pairs`` holds post, pre, an offset into a run's sums, and which terms of G to add.
    """
    _, past, neurons = runs.history.shape
    starts, sizes, spikes = pointer(wiring.starts, 0), pointer(wiring.sizes, 0), pointer(block, 0)
    state, senders = pointer(cells, 0), np.empty(neurons, np.int32)
    for run in range(first, end):
        network = run // runs.replicas
        steps = runs.steps[network]
        if steps == 0:
            continue
        stream = hash_counter(runs.seed, run)
        history = pointer(runs.history, run * past * neurons)
        _copy(spikes, history, past * neurons)
        restart(wiring, state, network)
        now, row, age = -runs.warmup, forgotten, 0
        while now < steps and not stop[0]:
            length = min(len(block) - past, -now if now < 0 else steps - now)
            for t in range(row, past + length):
                key, present = hash_counter(stream, now + t - past), pointer(spikes, t * neurons)
                advance(wiring, state, pointer(senders, 0), network, age, key, present, t < past, 0)
                age += 1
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
                for t in range(length):
                    record(runs, run, now + t, pointer(new, t * neurons))
            _copy(spikes, pointer(spikes, length * neurons), past * neurons)
            now, row = now + length, past
        _copy(history, spikes, past * neurons)
