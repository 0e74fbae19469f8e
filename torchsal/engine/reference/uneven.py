"""Populations in which each neuron and synapse has its own timing."""

import torch
from torch import Tensor

from torchsal.engine.jobs.populations import Network
from torchsal.engine.reference import firing
from torchsal.neuron.firing import membrane_of, probability, readiness, rested_unevenly


class UnevenNeurons:
    """Spikes are ``(time, batch, replicas, neurons)``. The state follows from their ``history``."""

    def __init__(self, network: Network, history: Tensor) -> None:
        assert network.timing
        self._network, timing = network, network.timing
        self._bias = torch.cat(list(network.biases), dim=1).to(history)[:, None]
        self._refractory = timing.refractory.to(history)[:, None]
        self._psps = timing.psps.to(history).flip(0)[:, :, None]
        self._membrane = membrane_of(network.tau_ref) if timing.is_lif else None
        self._weights = {pair: weight.to(history) for pair, weight in network.weights.items()}
        self._delays = {pair: timing.delays[pair].to(history.device) for pair in self._weights}
        # The PSPs that were sent 0, 1, ... steps ago.
        self._sent = history.new_zeros(timing.longest_delay + 1, *history.shape[1:])
        self._rest, self._v = torch.zeros_like(history[0]), self._bias.expand_as(history[0])
        for t, spikes in enumerate(history.bool()):
            self._advance(history[:t], spikes, None)

    def extend(self, history: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        train = torch.cat([history, history.new_zeros(steps, *history.shape[1:])])
        for t in range(len(history), len(train)):
            train[t] = self._advance(train[:t], None, generator)
        return train

    def _advance(
        self, past: Tensor, spikes: Tensor | None, generator: torch.Generator | None
    ) -> Tensor:
        """One step, with spikes that are drawn, or that are given and only leave their mark."""
        u, cell = self._potentials(past), self._membrane
        if cell:
            self._v = cell.decay * self._v + (1 - cell.decay) * u
        if generator is not None:
            if cell:
                self._v += cell.noise * torch.empty_like(u).normal_(generator=generator)
            chance = self._v > cell.threshold if cell else probability(u, self._network.tau_ref)
            spikes = firing.draw(u, generator) < chance * readiness(self._rest)
        assert spikes is not None
        self._rest = rested_unevenly(self._rest, spikes, self._refractory)
        if cell:
            self._v = self._v.masked_fill(spikes, cell.reset)
        return spikes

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
