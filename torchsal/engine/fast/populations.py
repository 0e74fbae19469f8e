"""Simulate populations that fire from their own noise: pack, run on threads, and unpack."""

from itertools import accumulate

import numpy as np
import torch

from torchsal.engine.fast.helpers.compiled import run_jobs
from torchsal.engine.fast.helpers.rows import padded
from torchsal.engine.fast.helpers.simd import aligned_zeros
from torchsal.engine.fast.neurons import allocate_cells
from torchsal.engine.fast.packing import pack
from torchsal.engine.fast.pairs import BOTH, LONGEST_BLOCK, POST_FIRST, PRE_FIRST, prepare_pairing
from torchsal.engine.fast.replicas import run_replicas
from torchsal.engine.fast.runs import Jobs
from torchsal.engine.fast.tiles import run_tiles, tiles_of
from torchsal.engine.fast.uneven import pack_timing, with_own_state
from torchsal.engine.jobs.populations import Activity, Pair, Plan

# Long enough for dozens of spikes of each neuron, short enough for its traces to stay in cache.
_BLOCK_REFRACTORY_TIMES = 100


def run(plan: Plan) -> Activity:
    """Run a plan; see ``Backend.run``.

    The kernel pads each population to whole vectors, and ``real`` maps the plan's neurons to their
    places. Each replica adds its pair counts to one flat row of ``sums``, in which every requested
    term of G has a block of its own, starting at its offset.
    """
    if tiles := tiles_of(plan):
        return run_tiles(plan, tiles)
    network, wiring = plan.network, pack(plan.network)
    sizes, tau, device = network.sizes, network.tau_ref, network.device
    batch, replicas, past, _ = plan.history.shape
    count, width = batch * replicas, int(wiring.starts[-1])
    real = np.concatenate([np.arange(n) + at for at, n in zip(wiring.starts, sizes, strict=False)])

    terms = (POST_FIRST, PRE_FIRST) if plan.apart else (BOTH,)
    passes = [(*pair, term) for pair in plan.pairs for term in terms]
    offsets = list(accumulate((sizes[a] * padded(sizes[b]) for a, b, _ in passes), initial=0))
    pairs = [(a, b, at, term) for (a, b, term), at in zip(passes, offsets, strict=False)]
    timing = pack_timing(network, wiring, real)
    jobs = Jobs.of(plan, real, width, aligned_zeros((count, offsets[-1]), np.float32))
    table = np.array(pairs, np.int64).reshape(-1, 4)
    rows = past + min(_BLOCK_REFRACTORY_TIMES * tau, LONGEST_BLOCK)
    largest_post = max((sizes[post] for post, _ in plan.pairs), default=0)

    def work(first: int, end: int, stop: np.ndarray) -> None:
        pairing = prepare_pairing(plan.window, tau, rows, largest_post)
        block = aligned_zeros((rows, width), np.uint8)
        cells, uneven = allocate_cells(wiring), timing and with_own_state(timing)
        run_replicas(wiring, jobs, table, cells, uneven, pairing, block, first, end, stop)

    run_jobs(work, count, reports=True)

    unit = prepare_pairing(plan.window, tau, 0, 0).unit
    sums = jobs.sums.reshape(batch, plan.splits, replicas // plan.splits, offsets[-1])
    sums = sums[:, :, 0] if replicas == plan.splits else sums.sum(2)
    sums *= (plan.splits * unit / jobs.measured).astype(np.float32)[:, None, None]
    g: dict[Pair, torch.Tensor] = {}
    for post, pre, offset, term in pairs:
        own = torch.from_numpy(sums)[:, :, offset : offset + sizes[post] * padded(sizes[pre])]
        own = own.unflatten(2, (sizes[post], -1))[..., : sizes[pre]].to(device)
        g[post, pre] = torch.stack([g[post, pre], -own]) if term == PRE_FIRST else own
    return jobs.activity(plan, g)
