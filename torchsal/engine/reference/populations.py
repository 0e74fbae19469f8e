"""Populations that fire from their own noise, on any device."""

from functools import partial, reduce

import torch
from torch import Tensor

from torchsal.engine.jobs.populations import Activity, Network, Plan
from torchsal.engine.reference import firing, pairs
from torchsal.engine.reference.uneven import UnevenNeurons
from torchsal.neuron import values_of

_BLOCK = 64


def run(plan: Plan) -> Activity:
    network, device = plan.network, plan.network.device
    dtype = reduce(torch.promote_types, [bias.dtype for bias in network.biases], torch.float32)
    generator = torch.Generator(device).manual_seed(plan.seed)
    window = values_of(plan.window, network.tau_ref).to(dtype).to(device)
    history = plan.history.to(dtype).permute(2, 0, 1, 3)  # time first
    remembered, batch, replicas, neurons = history.shape
    steps, longest = plan.steps.to(device), int(plan.steps.max())
    populations, sizes = network.populations, network.sizes

    counts = history.new_zeros(batch, neurons)
    count, leading = (pairs.terms, (2, batch)) if plan.apart else (pairs.balance, (batch,))
    sums = {
        (a, b): history.new_zeros(*leading, plan.splits, sizes[a], sizes[b]) for a, b in plan.pairs
    }
    recording = None
    if plan.record:
        recording = history.new_zeros(longest, batch, replicas, neurons, dtype=torch.bool)

    with torch.autocast(device.type, enabled=False):
        advance = (
            UnevenNeurons(network, history).extend if network.timing else partial(extend, network)
        )
        history = advance(history, plan.warmup, generator)[-remembered:]
        for start in range(0, longest, _BLOCK):
            length = min(_BLOCK, longest - start)
            train = advance(history, length, generator)
            history = train[-remembered:]
            due = torch.arange(start, start + length, device=device)[:, None] < steps
            spikes = train[remembered:] * due[:, :, None, None]
            counts += spikes.sum((0, 2))
            if recording is not None:
                recording[start : start + length] = spikes
            if sums:
                by_split = (length, batch, plan.splits, -1, neurons)
                traces = pairs.traces_of(train, window, length).reshape(by_split)
                sides = [(spikes.reshape(by_split)[..., p], traces[..., p]) for p in populations]
                for (post, pre), total in sums.items():
                    total += count(*sides[post], *sides[pre])

    measured = (steps * replicas).clamp(min=1).to(dtype)
    g = {pair: total * plan.splits / measured[:, None, None, None] for pair, total in sums.items()}
    return Activity(g, counts / measured[:, None], history.permute(1, 2, 0, 3).bool(), recording)


def extend(network: Network, history: Tensor, steps: int, generator: torch.Generator) -> Tensor:
    """Append ``steps`` steps to spikes of shape ``(time, batch, replicas, neurons)``."""
    tau, populations = network.tau_ref, network.populations
    psp = values_of(network.psp, tau).flip(0).to(history.dtype).to(history.device)
    weights = {pair: weight.to(history).mT for pair, weight in network.weights.items()}
    bias = torch.cat(list(network.biases), dim=1).to(history)[:, None]
    rest = torch.zeros_like(history[0])
    for spikes in history[-tau:].bool():
        rest = firing.rested(rest, spikes, tau)

    train = torch.cat([history, history.new_zeros(steps, *history.shape[1:])])
    for t in range(len(history), len(train)):
        filtered = torch.tensordot(psp, train[t - len(psp) : t], dims=1)
        u = bias.expand_as(filtered).clone()
        for (post, pre), weight in weights.items():
            u[..., populations[post]] += filtered[..., populations[pre]] @ weight
        train[t], rest = firing.step(u, rest, firing.draw(u, generator), tau)
    return train
