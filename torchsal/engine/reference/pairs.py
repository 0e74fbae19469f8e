"""The pair count. Spikes and traces are shaped ``(time, *, replicas, neurons)``."""

import torch
from torch import Tensor

from torchsal.neuron import Window, values_of


def traces_of(train: Tensor, window: Tensor, steps: int) -> Tensor:
    """Return x(t) = Σ_d f(d) · S(t − d) for the last ``steps`` steps."""
    traces = torch.zeros_like(train[-steps:])
    for lag, weight in enumerate(window, start=1):
        traces.addcmul_(train[-steps - lag : -lag], weight)
    return traces


def coincidences(first: Tensor, second: Tensor) -> Tensor:
    """Σ first_i · second_j over time and replicas, as ``(*, i, j)``."""
    return torch.einsum("t...ri,t...rj->...ij", first, second)


def terms(post: Tensor, post_traces: Tensor, pre: Tensor, pre_traces: Tensor) -> Tensor:
    """The post-then-pre pairs and the pre-then-post ones, as ``(2, *, post, pre)``."""
    return torch.stack([coincidences(post_traces, pre), coincidences(post, pre_traces)])


def balance(post: Tensor, post_traces: Tensor, pre: Tensor, pre_traces: Tensor) -> Tensor:
    """T · G, as ``(*, post, pre)``: post-then-pre strengthens, and pre-then-post weakens."""
    return torch.sub(*terms(post, post_traces, pre, pre_traces))


def correlate(post: Tensor, pre: Tensor, tau_ref: int, window: Window) -> Tensor:
    values, steps = values_of(window, tau_ref).float().to(post.device), len(post)
    sides = []
    for spikes in post.float()[:, None], pre.float()[:, None]:
        train = torch.cat([spikes.new_zeros(len(values), *spikes.shape[1:]), spikes])
        sides += [spikes, traces_of(train, values, steps)]
    with torch.autocast(post.device.type, enabled=False):
        return balance(*sides) / steps
