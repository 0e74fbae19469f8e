"""The one way to run a network on a substrate: realise its stored numbers, and sense its spikes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.engine import Network, Pair, Timing
from torchsal.hardware.mismatch import on_grid, refractory_times, stretched
from torchsal.hardware.substrate import TIMING, Substrate
from torchsal.neuron import values_of


class NeuronMismatch(NamedTuple):
    """The draws for one population, each ``(batch, neurons)`` and named as in ``Substrate``."""

    offset: Tensor
    tau_ref: Tensor
    psp: Tensor


class SynapseMismatch(NamedTuple):
    """The draws for the synapses from one population to another, each ``(batch, post, pre)``.

    Attributes:
        bits: The resolution of the stored weights, or None if they are exact.
        weight: The factor on each weight: the synapse's own, times its receiver's gain.
        delay: The steps by which each synapse is late.
        acausal: The factor of the sensor for pairs in which the receiver fires first.
        causal: The factor of the sensor for pairs in which the sender fires first.
    """

    bits: int | None
    weight: Tensor
    delay: Tensor
    acausal: Tensor
    causal: Tensor


class NetworkMismatch(NamedTuple):
    """All that a substrate does to a batch of networks. ``wiring.py`` builds it.

    Attributes:
        substrate: The hardware that the draws are of.
        neurons: The draws for each population.
        synapses: The draws for each ``(post, pre)`` pair of populations.
        is_tiled: Whether the batch holds the tiles of one layer. Their weights then share one
            grid, where otherwise each network has its own.
    """

    substrate: Substrate
    neurons: Sequence[NeuronMismatch]
    synapses: Mapping[Pair, SynapseMismatch]
    is_tiled: bool = False

    @property
    def has_uneven_sensors(self) -> bool:
        """Whether :meth:`sense` can change anything."""
        return self.substrate.has(("sensor", "update"))

    def realise(self, network: Network) -> Network:
        """Turn a network of stored numbers into the one that runs, which has no substrate.

        Weights are rounded to their grid and multiplied by their factors, and biases get their
        offsets. What no weight or bias can stand for goes into the network's ``timing``.
        """
        weights = {}
        for pair, stored in network.weights.items():
            bits, factors = self.synapses[pair][:2]
            if bits and self.is_tiled:
                stored = on_grid(stored, bits)
            elif bits:
                stored = torch.stack([on_grid(each, bits) for each in stored])
            weights[pair] = stored * factors.to(stored.device)
        biases = [
            bias + own.offset.to(bias.device)
            for bias, own in zip(network.biases, self.neurons, strict=True)
        ]
        timing = self._timing(network) if self.substrate.has(TIMING) else network.timing
        return dataclasses.replace(
            network, biases=biases, weights=weights, substrate=None, timing=timing
        )

    def sense(self, pair: Pair, terms: Tensor) -> Tensor:
        """Turn the true counts of spike pairs into what the synapses' sensors report.

        Args:
            pair: The ``(post, pre)`` populations that the synapses join.
            terms: The acausal and the causal counts, as ``(2, batch, runs, post, pre)``.
        """
        synapses = self.synapses[pair]
        factors = torch.stack([synapses.acausal, synapses.causal])
        return terms * factors[:, :, None].to(terms.device)

    def _timing(self, network: Network) -> Timing:
        _, on_tau_ref, on_psp = (torch.cat(each, dim=1) for each in zip(*self.neurons, strict=True))
        return Timing(
            refractory=refractory_times(network.tau_ref, on_tau_ref),
            psps=stretched(values_of(network.psp, network.tau_ref), on_psp),
            delays={pair: self.synapses[pair].delay for pair in network.weights},
            is_lif=self.substrate.neuron == "lif",
        )
