"""The readable definition of the simulation. It runs on any device."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchsal.engine.network import Activity, Network, Plan
from torchsal.kernels import Window

_BLOCK = 64


def run(plan: Plan) -> Activity:
    network, device = plan.network, plan.network.device
    dtype = reduce(torch.promote_types, [bias.dtype for bias in network.biases], torch.float32)
    generator = torch.Generator(device).manual_seed(plan.seed)
    window = plan.window.kernel(network.tau_ref).to(dtype).to(device)
    history = plan.history.to(dtype).permute(2, 0, 1, 3)  # time first
    remembered, batch, replicas, neurons = history.shape
    steps, longest = plan.steps.to(device), int(plan.steps.max())
    populations, sizes = network.populations, network.sizes

    counts = history.new_zeros(batch, neurons)
    sums = {
        (a, b): history.new_zeros(batch, plan.splits, sizes[a], sizes[b]) for a, b in plan.pairs
    }
    recording = None
    if plan.record:
        recording = history.new_zeros(longest, batch, replicas, neurons, dtype=torch.bool)

    with torch.autocast(device.type, enabled=False):
        history = _extend(network, history, plan.warmup, generator)[-remembered:]
        for start in range(0, longest, _BLOCK):
            length = min(_BLOCK, longest - start)
            train = _extend(network, history, length, generator)
            history = train[-remembered:]
            due = torch.arange(start, start + length, device=device)[:, None] < steps
            spikes = train[remembered:] * due[:, :, None, None]
            counts += spikes.sum((0, 2))
            if recording is not None:
                recording[start : start + length] = spikes
            if sums:
                by_split = (length, batch, plan.splits, -1, neurons)
                traces = _traces(train, window, length).reshape(by_split)
                for (post, pre), total in sums.items():
                    total += _pair_sum(
                        spikes.reshape(by_split), traces, populations[post], populations[pre]
                    )

    measured = (steps * replicas).clamp(min=1).to(dtype)
    g = {pair: total * plan.splits / measured[:, None, None, None] for pair, total in sums.items()}
    return Activity(g, counts / measured[:, None], history.permute(1, 2, 0, 3).bool(), recording)


def correlate(post: Tensor, pre: Tensor, tau_ref: int, window: Window) -> Tensor:
    kernel = window.kernel(tau_ref).float().to(post.device)
    spikes = torch.cat([post, pre], dim=1).float()[:, None, None, None]
    train = torch.cat([spikes.new_zeros(len(kernel), *spikes.shape[1:]), spikes])
    split = post.shape[1]
    with torch.autocast(post.device.type, enabled=False):
        traces = _traces(train, kernel, len(spikes))
        return _pair_sum(spikes, traces, slice(0, split), slice(split, None))[0, 0] / len(spikes)


def _extend(network: Network, history: Tensor, steps: int, generator: torch.Generator) -> Tensor:
    """Append ``steps`` steps to spikes of shape ``(time, batch, replicas, neurons)``."""
    tau, populations = network.tau_ref, network.populations
    psp = network.psp.kernel(tau).flip(0).to(history.dtype).to(history.device)
    weights = {pair: weight.to(history).mT for pair, weight in network.weights.items()}
    bias = torch.cat(list(network.biases), dim=1).to(history)[:, None] - math.log(tau)

    train = torch.cat([history, history.new_zeros(steps, *history.shape[1:])])
    for t in range(len(history), len(train)):
        filtered = torch.tensordot(psp, train[t - len(psp) : t], dims=1)
        potential = bias.expand_as(filtered).clone()
        for (post, pre), weight in weights.items():
            potential[..., populations[post]] += filtered[..., populations[pre]] @ weight
        ready = 1 - train[t - tau + 1 : t].amax(0)
        train[t] = ready * torch.bernoulli(potential.sigmoid(), generator=generator)
    return train


def _traces(train: Tensor, window: Tensor, steps: int) -> Tensor:
    """Return x(t) = Σ_d f(d) · S(t − d) for the last ``steps`` steps."""
    traces = torch.zeros_like(train[-steps:])
    for lag, weight in enumerate(window, start=1):
        traces.addcmul_(train[-steps - lag : -lag], weight)
    return traces


def _pair_sum(spikes: Tensor, traces: Tensor, post: slice, pre: slice) -> Tensor:
    """Sum over time and replicas of tensors shaped ``(time, batch, splits, replicas, neurons)``."""
    outer = "tbsri,tbsrj->bsij"
    post_first = torch.einsum(outer, traces[..., post], spikes[..., pre])
    pre_first = torch.einsum(outer, spikes[..., post], traces[..., pre])
    return post_first - pre_first
