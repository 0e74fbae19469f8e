"""The definition of ``layered``, on any device, with matrix products on every step."""

from itertools import pairwise

import torch
from torch import Tensor

from torchsal.engine.layered import Block
from torchsal.engine.populations.network import Network, Timing
from torchsal.engine.populations.reference import terms, traces_of
from torchsal.neuron import TriangularWindow
from torchsal.neuron.firing import UnevenLaw


class Layered:
    def __init__(self, network: Network) -> None:
        self._network, tau = network, network.tau_ref
        self._bias = bias = torch.cat(list(network.biases), dim=1).float()
        even = Timing(torch.full_like(bias, tau), bias.new_ones(tau - 1, 1, 1), {}, False)
        timing = network.timing or even
        self._law = UnevenLaw(tau, timing.refractory.to(bias), timing.is_lif)
        self._psps = timing.psps[:, 0].float().to(bias.device).flip(0)  # The oldest lag is first.
        # For each delay, the weights of the synapses that have it.
        self._weights = [
            {
                pair: weight[0].float() * (timing.delays[pair][0] == delay).to(bias)
                if timing.longest_delay
                else weight[0].float()
                for pair, weight in network.weights.items()
            }
            for delay in range(timing.longest_delay + 1)
        ]

    def fill(self, block: Block) -> None:
        spikes, lowest, law = block.spikes, block.free.shape[1], self._law
        generator = torch.Generator(spikes.device).manual_seed(block.seed)
        rest, v = torch.zeros_like(block.voltages), block.voltages
        for t in range(block.past):
            _, rest = law.settle(spikes[:, t], v, rest)
        for t in range(block.past, spikes.shape[1]):
            fired, v = law.draw(law.integrate(self._potentials(spikes[:, :t]), v), rest, generator)
            fired[:, :lowest] = torch.where(block.free, fired[:, :lowest], spikes[:, t, :lowest])
            spikes[:, t], (v, rest) = fired, law.settle(fired, v, rest)
        if law.is_lif:
            block.voltages.copy_(v)

    def count_pairs(self, block: Block) -> list[Tensor]:
        train, steps = block.spikes.transpose(0, 1).float(), block.steps
        window = TriangularWindow().values(self._network.tau_ref).tolist()
        traces = traces_of(train, window, steps).add_(train[-steps:], alpha=0.5)
        both = [
            x.flatten(0, 1)[None].split(self._network.sizes, 2) for x in (train[-steps:], traces)
        ]
        # B leads to the lower neurons, so those are the postsynaptic ones.
        layers = pairwise(zip(*both, strict=True))
        return [terms(*lower, *upper)[:, 0].mT for lower, upper in layers]

    def _potentials(self, past: Tensor) -> Tensor:
        populations, lags = self._network.populations, len(self._psps)
        u = self._bias.repeat(len(past), 1)
        for delay, weights in enumerate(self._weights):
            end = past.shape[1] - delay
            sent = (past[:, end - lags : end] * self._psps).sum(1)
            for (post, pre), weight in weights.items():
                u[:, populations[post]] += sent[:, populations[pre]] @ weight.T
        return u
