"""Populations that fire from their own noise: allocate, spread over threads, unpack."""

from itertools import accumulate

import numpy as np
import torch

from torchsal.engine.fast.helpers.compiled import run_jobs
from torchsal.engine.fast.helpers.rows import padded
from torchsal.engine.fast.helpers.simd import aligned_zeros
from torchsal.engine.fast.neurons import allocate_cells
from torchsal.engine.fast.packing import pack
from torchsal.engine.fast.pairs import LONGEST_BLOCK, prepare_pairing
from torchsal.engine.fast.replicas import Jobs, run_replicas
from torchsal.engine.jobs.populations import Activity, Plan

# Long enough for dozens of spikes of each neuron, short enough for its traces to stay in cache.
_BLOCK_REFRACTORY_TIMES = 100


def run(plan: Plan) -> Activity:
    network, wiring = plan.network, pack(plan.network)
    sizes, tau, device = network.sizes, network.tau_ref, network.device
    batch, replicas, past, neurons = plan.history.shape
    count, width = batch * replicas, int(wiring.starts[-1])
    real = np.concatenate([np.arange(n) + at for at, n in zip(wiring.starts, sizes, strict=False)])

    offsets = list(accumulate((sizes[a] * padded(sizes[b]) for a, b in plan.pairs), initial=0))
    pairs = [(*pair, offset) for pair, offset in zip(plan.pairs, offsets, strict=False)]
    jobs = Jobs(
        seed=np.uint64(plan.seed),
        replicas=replicas,
        warmup=plan.warmup,
        steps=plan.steps.numpy(),
        pairs=np.array(pairs, np.int64).reshape(-1, 3),
        history=aligned_zeros((count, past, width), np.uint8),
        sums=aligned_zeros((count, offsets[-1]), np.float32),
        counts=aligned_zeros((count, width), np.int64),
        recording=np.zeros((int(plan.steps.max()) * plan.record, count, neurons), np.uint8),
    )
    jobs.history[:, :, real] = plan.history.cpu().flatten(0, 1).numpy()
    rows = past + min(_BLOCK_REFRACTORY_TIMES * tau, LONGEST_BLOCK)
    largest_post = max((sizes[post] for post, _ in plan.pairs), default=0)

    def work(first: int, end: int, stop: np.ndarray) -> None:
        pairing = prepare_pairing(plan.window, tau, rows, largest_post)
        block = aligned_zeros((rows, width), np.uint8)
        run_replicas(wiring, jobs, allocate_cells(wiring), pairing, block, first, end, stop)

    run_jobs(work, count)

    measured = np.maximum(jobs.steps * replicas, 1)
    unit = prepare_pairing(plan.window, tau, 0, 0).unit
    sums = jobs.sums.reshape(batch, plan.splits, replicas // plan.splits, offsets[-1])
    sums = sums[:, :, 0] if replicas == plan.splits else sums.sum(2)
    sums *= (plan.splits * unit / measured).astype(np.float32)[:, None, None]
    g = {}
    for post, pre, offset in pairs:
        own = torch.from_numpy(sums)[:, :, offset : offset + sizes[post] * padded(sizes[pre])]
        g[post, pre] = own.unflatten(2, (sizes[post], -1))[..., : sizes[pre]].to(device)
    rates = jobs.counts[:, real].reshape(batch, replicas, neurons).sum(1) / measured[:, None]
    state = torch.from_numpy(jobs.history[:, :, real].view(np.bool_))
    spikes = torch.from_numpy(jobs.recording.view(np.bool_)).unflatten(1, (batch, replicas))
    return Activity(
        g=g,
        rates=torch.from_numpy(rates).float().to(device),
        state=state.unflatten(0, (batch, replicas)).to(device),
        spikes=spikes.to(device) if plan.record else None,
    )
