"""One layer as a ``Chip`` whose neurons are the user's own."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsal.engine import Activity, Network, Pair
from torchsal.hardware.simulated.chip import SimulatedChip
from torchsal.hardware.simulated.common import Layer, SimulationSettings
from torchsal.hardware.simulated.single_neurons import SteppedNeuron, own_generator
from torchsal.hardware.simulated.tuning import Tuning
from torchsal.hardware.tiling import Tiling
from torchsal.neuron import values_of
from torchsal.seeds import derive_seed

# A step in Python has a fixed cost, so replicas of the tiles run side by side, up to these limits.
_MOST_REPLICAS, _MOST_NEURONS = 32, 2**14
# The steps that are not measured: after a start from the state None, and before each run.
_START_REFRACTORY_TIMES, _WARMUP_REFRACTORY_TIMES = 48, 6
# Spikes are kept, and their pairs counted, for about this many neurons and steps at a time.
_BLOCK_VALUES = 2**19


class NeuronChip(SimulatedChip):
    """A ``SimulatedChip`` that steps a user's neuron on the CPU, in place of the engine's.

    With u the bias and the synaptic input in ideal units, and ξ standard normal, a neuron gets::

        centre + unit · max(u, floor) + noise · ξ

    In each run, each replica's biases are shifted at random by up to half a unit. Neurons that
    fire regularly at one rate would otherwise keep their order for a long time.

    As on a real chip, the neurons keep their state from one run to the next. Spikes and inputs are
    ``(2 · tiles, replicas, neurons)``, since every tile runs twice.

    Args:
        neuron: A neuron on the CPU, whose parameters all neurons share.
        tuning: How to run it. The other arguments are those of ``SimulatedChip``.
    """

    def __init__(
        self,
        layer: Layer,
        tiling: Tiling,
        variation: Tensor,
        settings: SimulationSettings,
        seed: int,
        neuron: SteppedNeuron,
        tuning: Tuning,
    ) -> None:
        super().__init__(layer, tiling, variation, settings, seed)
        self._neuron, self._tuning = neuron, tuning
        # An offset is a potential, which the neuron converts to an input as it does in a layer.
        neurons = [
            each._replace(offset=neuron.current_for(each.offset.cpu()) / tuning.unit)
            for each in self._mismatch.neurons
        ]
        self._mismatch = self._mismatch._replace(neurons=neurons)
        self._exists = torch.cat(self._neuron_exists, 1).repeat(2, 1)[:, None].cpu()
        self._replicas = min(max(_MOST_NEURONS // self._exists.numel(), 1), _MOST_REPLICAS)
        self._window = values_of(settings.window, settings.tau_ref).tolist()
        self._state: Any = None
        self._history: Tensor | None = None

    def _simulate(self, network: Network, steps: int, pairs: Sequence[Pair]) -> Activity:
        self._runs += 1
        # A run that counts only spikes has each tile once, and shares its steps between the two.
        copies, tau = len(self._exists) // network.batch, self._settings.tau_ref
        synapses, length = _Synapses(network, copies), -(-steps // (self._replicas * copies))
        bias = torch.cat(list(network.biases), 1).cpu().float().repeat(copies, 1)[:, None]
        bias, sizes = bias * self._exists, network.sizes
        counts = torch.zeros_like(bias[:, 0])
        terms = {(a, b): bias.new_zeros(2, len(bias), sizes[a], sizes[b]) for a, b in pairs}
        with own_generator(derive_seed(self._seed, self._runs)):
            if self._history is None:
                self._start(synapses, bias)
            assert self._history is not None
            bias = bias + torch.rand_like(self._history[0]) - 0.5
            self._advance(synapses, bias, _WARMUP_REFRACTORY_TIMES * tau + len(self._window))
            block = max(_BLOCK_VALUES // (self._exists.numel() * self._replicas), 8)
            for done in range(0, length, block):
                now = min(block, length - done)
                train = self._advance(synapses, bias, now)
                counts += train[-now:].sum((0, 2))
                for pair, total in terms.items():
                    total += self._pairs_in(train, now, sizes, pair)
        measured = length * self._replicas
        if (self._exists[:, 0] & ((counts == 0) | (counts * tau > measured))).any():
            # Too high a gain may have left states that recover slowly, or are no longer finite.
            self._history = None
        rates = counts.view(copies, network.batch, -1).mean(0) / measured
        g = {pair: total[:, :, None] / measured for pair, total in terms.items()}
        return Activity(g, rates, torch.empty(0, device="cpu"), None)

    def _start(self, synapses: "_Synapses", bias: Tensor) -> None:
        """Start from the state None, under random biases that end the neurons' lockstep."""
        remembered = max(synapses.psp_length + self._placement.substrate.delay, len(self._window))
        self._history = bias.new_zeros(remembered, len(bias), self._replicas, bias.shape[2])
        self._state, steps = None, _START_REFRACTORY_TIMES * self._settings.tau_ref // 2
        self._advance(synapses, bias + torch.rand_like(self._history[0]) - 0.5, steps)
        self._advance(synapses, bias, steps)

    def _advance(self, synapses: "_Synapses", bias: Tensor, steps: int) -> Tensor:
        """Run for some steps, and return the remembered spikes followed by the new ones."""
        assert self._history is not None
        tuning, past = self._tuning, len(self._history)
        train = torch.cat([self._history, bias.new_empty(steps, *self._history.shape[1:])])
        for step in range(past, past + steps):
            given = bias.expand_as(train[step]).clone()
            synapses.add_input(given, train[:step])
            given.clamp_(min=tuning.floor).mul_(tuning.unit).add_(tuning.centre)
            given.add_(torch.randn_like(given), alpha=tuning.noise)
            spikes, self._state = self._neuron.step(given.flatten(0, 1), self._state)
            train[step] = (spikes > 0).reshape(given.shape) & self._exists
        self._history = train[steps:].clone()
        return train

    def _pairs_in(self, train: Tensor, steps: int, sizes: Sequence[int], pair: Pair) -> Tensor:
        """Count the post-then-pre pairs and the pre-then-post ones that end in the last steps."""
        trace = torch.zeros_like(train[-steps:])
        for lag, weight in enumerate(self._window, start=1):
            trace.add_(train[-steps - lag : -lag], alpha=weight)
        spikes, traces = (
            each.transpose(0, 1).flatten(1, 2).split(list(sizes), -1)
            for each in (train[-steps:], trace)
        )
        post, pre = pair
        return torch.stack([traces[post].mT @ spikes[pre], spikes[post].mT @ traces[pre]])


class _Synapses:
    """The PSPs, delays and weights of a realised network, for ``copies`` of its batch."""

    def __init__(self, network: Network, copies: int) -> None:
        timing, self._sizes = network.timing, list(network.sizes)
        if timing:
            self._psps = timing.psps.cpu().float().repeat(1, copies, 1)[:, :, None].flip(0)
        else:
            self._psps = values_of(network.psp, network.tau_ref).float().view(-1, 1, 1, 1).flip(0)
        self.psp_length = len(self._psps)
        self._by_delay: dict[int, dict[Pair, Tensor]] = {}
        for pair, weight in network.weights.items():
            delays = timing.delays[pair] if timing else torch.zeros_like(weight)
            for delay in delays.unique().tolist():
                share = (weight * (delays.to(weight.device) == delay)).cpu().float()
                self._by_delay.setdefault(int(delay), {})[pair] = share.repeat(copies, 1, 1).mT

    def add_input(self, given: Tensor, past: Tensor) -> None:
        """Add the synaptic input that follows the spikes ``past``, in place."""
        parts = given.split(self._sizes, -1)
        for delay, weights in self._by_delay.items():
            recent = past[: len(past) - delay][-self.psp_length :]
            sent = (self._psps * recent).sum(0).split(self._sizes, -1)
            for (post, pre), weight in weights.items():
                parts[post].add_(sent[pre].bmm(weight))
