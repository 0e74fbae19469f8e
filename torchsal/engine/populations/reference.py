"""The definition of ``populations``, on any device.

A *train* holds spikes as ``(time, batch, replicas, neurons)``. For counting pairs, spikes and
traces are ``(networks, samples, neurons)``.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchsal.engine.memory import block_length, upload
from torchsal.engine.populations.network import Activity, Network, Pair, Plan
from torchsal.neuron import Window, values_of
from torchsal.neuron.firing import UnevenLaw

# An infinite bias, which holds a neuron on, must not beat its refractory time.
_STRONGEST_BIAS, _REFRACTORY = 1e30, 1e37


def simulate(plan: Plan) -> Activity:
    network, device = plan.network, plan.network.device
    dtype = reduce(torch.promote_types, [bias.dtype for bias in network.biases], torch.float32)
    generator = torch.Generator(device).manual_seed(plan.seed)
    history = plan.history.to(dtype).permute(2, 0, 1, 3)  # time first
    block, tally = block_length(history[0].numel()), _Tally(plan, history)

    with torch.autocast(device.type, enabled=False):
        neurons = (_UnevenNeurons if network.timing else _EvenNeurons)(network, history)
        for start in (*range(-plan.warmup, 0, block), *range(0, tally.longest, block)):
            length = min(block, -start if start < 0 else tally.longest - start)
            train = neurons.extend(history, length, generator)
            history = train[length:].clone()
            if start >= 0:
                tally.add(train, start, length)
            del train

    measured = (tally.steps * plan.history.shape[1]).clamp(min=1).to(dtype)
    units = (plan.splits / measured).view(-1, 1, 1, 1)
    g = {pair: total.mul_(units) for pair, total in tally.sums.items()}
    state = history.permute(1, 2, 0, 3).bool()
    return Activity(g, tally.counts / measured[:, None], state, tally.recording)


def correlate(post: Tensor, pre: Tensor, tau_ref: int, window: Window) -> Tensor:
    values, steps = values_of(window, tau_ref).tolist(), len(post)
    sides = []
    for spikes in post.float(), pre.float():
        train = torch.cat([spikes.new_zeros(len(values), spikes.shape[1]), spikes])
        sides += [spikes[None], traces_of(train, values, steps)[None]]
    with torch.autocast(post.device.type, enabled=False):
        return _balance(*sides)[0] / steps


class _EvenNeurons:
    """Neurons with one τ and one PSP, whose recent spikes are all the state that there is."""

    def __init__(self, network: Network, history: Tensor) -> None:
        self._network, psp = network, values_of(network.psp, network.tau_ref)
        self._psp = upload(psp.flip(0).to(history.dtype), history.device)
        self._height = psp.tolist()[0]
        self._weights = {pair: weight.to(history).mT for pair, weight in network.weights.items()}
        bias = torch.cat(list(network.biases), dim=1).to(history).clamp(max=_STRONGEST_BIAS)
        self._bias = bias[:, None] - math.log(network.tau_ref)

    def extend(self, history: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        """Return the history, followed by that many new steps.

        A uniform draw is below σ(x) if its logit is below x. So each new row starts as the bias
        less such a logit, gains its input, and is a spike where it ends above 0. A device pays for
        each operation, so the views are made once, and all else is in place.
        """
        tau, sizes = self._network.tau_ref, self._network.sizes
        past, lags = len(history), len(self._psp)
        train = history.new_empty(past + steps, *history.shape[1:])
        train[:past] = history
        logits = train[past:].uniform_(generator=generator).logit_(eps=1e-12)
        torch.sub(self._bias, logits, out=logits)
        rows, parts = train.unbind(), [each.unbind() for each in train.split(sizes, dim=-1)]
        for t in range(past, past + steps):
            if lags == 1:
                sent, height = [each[t - 1] for each in parts], self._height
            else:
                filtered = torch.tensordot(self._psp, train[t - lags : t], dims=1)
                sent, height = list(filtered.split(sizes, dim=-1)), 1.0
            for (post, pre), weight in self._weights.items():
                parts[post][t].baddbmm_(sent[pre], weight, alpha=height)
            resting = rows[t - 1] if tau == 2 else train[t - tau + 1 : t].sum(0)
            rows[t].sub_(resting, alpha=_REFRACTORY).gt_(0)
        return train


class _UnevenNeurons:
    """Neurons and synapses that each have their own timing. The history is replayed for a start."""

    def __init__(self, network: Network, history: Tensor) -> None:
        assert network.timing
        self._network, timing = network, network.timing
        self._law = UnevenLaw(
            network.tau_ref, timing.refractory.to(history)[:, None], timing.is_lif
        )
        self._bias = torch.cat(list(network.biases), dim=1).to(history)[:, None]
        self._psps = timing.psps.to(history).flip(0)[:, :, None]
        self._weights = {pair: weight.to(history) for pair, weight in network.weights.items()}
        self._delays = {pair: timing.delays[pair].to(history.device) for pair in self._weights}
        # The PSPs that were sent 0, 1, ... steps ago.
        self._sent = history.new_zeros(timing.longest_delay + 1, *history.shape[1:])
        self._rest, self._v = torch.zeros_like(history[0]), self._bias.expand_as(history[0])
        for t, spikes in enumerate(history.bool()):
            v = self._law.integrate(self._potentials(history[:t]), self._v)
            self._v, self._rest = self._law.settle(spikes, v, self._rest)

    def extend(self, history: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        train = torch.cat([history, history.new_zeros(steps, *history.shape[1:])])
        for t in range(len(history), len(train)):
            v = self._law.integrate(self._potentials(train[:t]), self._v)
            spikes, v = self._law.draw(v, self._rest, generator)
            train[t], (self._v, self._rest) = spikes, self._law.settle(spikes, v, self._rest)
        return train

    def _potentials(self, past: Tensor) -> Tensor:
        recent, populations = past[-len(self._psps) :], self._network.populations
        filtered = (self._psps[len(self._psps) - len(recent) :] * recent).sum(0)
        self._sent = torch.cat([filtered[None], self._sent[:-1]])
        u = self._bias.expand_as(filtered).clone()
        for (post, pre), weight in self._weights.items():
            for delay, sent in enumerate(self._sent):
                arriving = weight * (self._delays[post, pre] == delay)
                u[..., populations[post]] += sent[..., populations[pre]] @ arriving.mT
        return u


class _Tally:
    """What is measured. Each network counts only until its own number of steps."""

    def __init__(self, plan: Plan, history: Tensor) -> None:
        _, batch, replicas, neurons = history.shape
        self._plan, sizes, each = plan, plan.network.sizes, plan.steps.tolist()
        self._window = values_of(plan.window, plan.network.tau_ref).tolist()
        self.steps = upload(plan.steps, history.device)
        self._shortest, self.longest = min(each), max(each)
        self.counts = history.new_zeros(batch, neurons)
        leading = (2, batch, plan.splits) if plan.apart else (batch, plan.splits)
        self.sums: dict[Pair, Tensor] = {
            (a, b): history.new_zeros(*leading, sizes[a], sizes[b]) for a, b in plan.pairs
        }
        shape = self.longest, batch, replicas, neurons
        self.recording = history.new_zeros(shape, dtype=torch.bool) if plan.record else None

    def add(self, train: Tensor, start: int, length: int) -> None:
        plan, spikes = self._plan, train[-length:]
        if start + length > self._shortest:
            due = torch.arange(start, start + length, device=train.device)[:, None] < self.steps
            spikes = spikes * due[:, :, None, None]
        self.counts += spikes.sum((0, 2))
        if self.recording is not None:
            self.recording[start : start + length] = spikes
        if self.sums:
            both = spikes, traces_of(train, self._window, length)
            own, traces = (
                _by_split(each, plan.splits).split(plan.network.sizes, dim=-1) for each in both
            )
            count = terms if plan.apart else _balance
            for (post, pre), total in self.sums.items():
                total += count(own[post], traces[post], own[pre], traces[pre]).view_as(total)


def traces_of(train: Tensor, window: Sequence[float], steps: int) -> Tensor:
    """Return x(t) = Σ_d f(d) · S(t − d) for the last ``steps`` steps. Time comes first."""
    traces = train[-steps - 1 : -1] * window[0]
    for lag, weight in enumerate(window[1:], start=2):
        traces.add_(train[-steps - lag : -lag], alpha=weight)
    return traces


def _by_split(values: Tensor, splits: int) -> Tensor:
    """``(time, batch, replicas, neurons)`` → ``(batch · splits, samples, neurons)``."""
    steps, batch, _, neurons = values.shape
    return values.reshape(steps, batch * splits, -1, neurons).transpose(0, 1).flatten(1, 2)


def terms(post: Tensor, post_traces: Tensor, pre: Tensor, pre_traces: Tensor) -> Tensor:
    """The post-then-pre pairs and the pre-then-post ones, as ``(2, networks, post, pre)``."""
    return torch.stack([post_traces.mT.bmm(pre), post.mT.bmm(pre_traces)])


def _balance(post: Tensor, post_traces: Tensor, pre: Tensor, pre_traces: Tensor) -> Tensor:
    """T · G: post-then-pre strengthens, and pre-then-post weakens."""
    return post_traces.mT.bmm(pre).baddbmm_(post.mT, pre_traces, alpha=-1)
