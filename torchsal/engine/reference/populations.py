"""Populations that fire from their own noise, on any device."""

from functools import reduce

import torch
from torch import Tensor

from torchsal import progress
from torchsal.engine.jobs.populations import Activity, Network, Pair, Plan
from torchsal.engine.memory import block_length
from torchsal.engine.reference import firing, pairs
from torchsal.engine.reference.uneven import UnevenNeurons
from torchsal.neuron import values_of


def run(plan: Plan) -> Activity:
    network, device = plan.network, plan.network.device
    dtype = reduce(torch.promote_types, [bias.dtype for bias in network.biases], torch.float32)
    generator = torch.Generator(device).manual_seed(plan.seed)
    history = plan.history.to(dtype).permute(2, 0, 1, 3)  # time first
    block, tally = block_length(history[0].numel()), _Tally(plan, history)

    with torch.autocast(device.type, enabled=False):
        neurons = (UnevenNeurons if network.timing else EvenNeurons)(network, history)
        for start in (*range(-plan.warmup, 0, block), *range(0, tally.longest, block)):
            length = min(block, -start if start < 0 else tally.longest - start)
            train = neurons.extend(history, length, generator)
            history = train[length:].clone()
            if start >= 0:
                tally.add(train, start, length)
                progress.reach((start + length) / tally.longest)
            del train

    measured = (tally.steps * plan.history.shape[1]).clamp(min=1).to(dtype)
    units = (plan.splits / measured).view(-1, 1, 1, 1)
    g = {pair: total.mul_(units) for pair, total in tally.sums.items()}
    state = history.permute(1, 2, 0, 3).bool()
    return Activity(g, tally.counts / measured[:, None], state, tally.recording)


class EvenNeurons:
    """Spikes are ``(time, batch, replicas, neurons)``, and are all the state that there is."""

    def __init__(self, network: Network, history: Tensor) -> None:
        self._network, psp = network, values_of(network.psp, network.tau_ref)
        self._psp, self._height = psp.flip(0).to(history.dtype).to(history.device), psp.tolist()[0]
        self._weights = {pair: weight.to(history).mT for pair, weight in network.weights.items()}
        # An infinite bias, which holds a neuron on, must not beat its refractory time.
        self._bias = torch.cat(list(network.biases), dim=1).to(history).clamp(max=1e30)[:, None]

    def extend(self, history: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        """Each new row starts as bias less threshold, gains its input, and becomes spikes.

        A device pays for each operation, so the views are made once, and all else is in place.
        """
        tau, sizes = self._network.tau_ref, self._network.sizes
        past, lags = len(history), len(self._psp)
        train = history.new_empty(past + steps, *history.shape[1:])
        train[:past] = history
        firing.draw_margins(train[past:], self._bias, tau, generator)
        rows, parts = train.unbind(), [each.unbind() for each in train.split(sizes, dim=-1)]
        for t in range(past, past + steps):
            if lags == 1:
                sent, height = [each[t - 1] for each in parts], self._height
            else:
                filtered = torch.tensordot(self._psp, train[t - lags : t], dims=1)
                sent, height = list(filtered.split(sizes, dim=-1)), 1.0
            for (post, pre), weight in self._weights.items():
                parts[post][t].baddbmm_(sent[pre], weight, alpha=height)
            firing.to_spikes(rows[t], rows[t - 1] if tau == 2 else train[t - tau + 1 : t].sum(0))
        return train


class _Tally:
    """What is measured. Each network counts only until its own number of steps."""

    def __init__(self, plan: Plan, history: Tensor) -> None:
        _, batch, replicas, neurons = history.shape
        self._plan, sizes, each = plan, plan.network.sizes, plan.steps.tolist()
        self._window = values_of(plan.window, plan.network.tau_ref).tolist()
        self.steps = plan.steps.to(history.device)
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
            both = spikes, pairs.traces_of(train, self._window, length)
            own, traces = (
                pairs.by_split(each, plan.splits).split(plan.network.sizes, dim=-1) for each in both
            )
            count = pairs.terms if plan.apart else pairs.balance
            for (post, pre), total in self.sums.items():
                total += count(own[post], traces[post], own[pre], traces[pre]).view_as(total)
