"""The pair count. Spikes and traces are shaped ``(networks, samples, neurons)``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsal.neuron import Window, values_of


def traces_of(train: Tensor, window: Sequence[float], steps: int) -> Tensor:
    """Return x(t) = Σ_d f(d) · S(t − d) for the last ``steps`` steps. Time comes first."""
    traces = train[-steps - 1 : -1] * window[0]
    for lag, weight in enumerate(window[1:], start=2):
        traces.add_(train[-steps - lag : -lag], alpha=weight)
    return traces


def by_split(values: Tensor, splits: int) -> Tensor:
    """``(time, batch, replicas, neurons)`` → ``(batch · splits, samples, neurons)``."""
    steps, batch, _, neurons = values.shape
    return values.reshape(steps, batch * splits, -1, neurons).transpose(0, 1).flatten(1, 2)


def terms(post: Tensor, post_traces: Tensor, pre: Tensor, pre_traces: Tensor) -> Tensor:
    """The post-then-pre pairs and the pre-then-post ones, as ``(2, networks, post, pre)``."""
    return torch.stack([post_traces.mT.bmm(pre), post.mT.bmm(pre_traces)])


def balance(post: Tensor, post_traces: Tensor, pre: Tensor, pre_traces: Tensor) -> Tensor:
    """T · G: post-then-pre strengthens, and pre-then-post weakens."""
    return post_traces.mT.bmm(pre).baddbmm_(post.mT, pre_traces, alpha=-1)


def correlate(post: Tensor, pre: Tensor, tau_ref: int, window: Window) -> Tensor:
    values, steps = values_of(window, tau_ref).tolist(), len(post)
    sides = []
    for spikes in post.float(), pre.float():
        train = torch.cat([spikes.new_zeros(len(values), spikes.shape[1]), spikes])
        sides += [spikes[None], traces_of(train, values, steps)[None]]
    with torch.autocast(post.device.type, enabled=False):
        return balance(*sides)[0] / steps
