"""Step a user's neuron in the place of the engine's, on the CPU."""

from typing import Any

import torch
from torch import Tensor

from torchsal.engine import Network
from torchsal.hardware.tuning import SteppedNeuron, Tuning, own_generator
from torchsal.neuron import Window, values_of

# A step in Python has a fixed cost, so replicas of each run go side by side, up to these limits.
_MOST_REPLICAS, _MOST_NEURONS = 32, 2**13
# The steps that are not measured: after a start from the state None, and before each run.
_START_REFRACTORY_TIMES, _WARMUP_REFRACTORY_TIMES = 48, 6
# Spikes are kept, and their pairs counted, for about this many neurons and steps at a time.
_BLOCK_VALUES = 2**19


class Stepper:
    """Runs the tiles of one chip with a user's neuron, whose parameters all neurons share.

    With u the bias and the synaptic input in ideal units, and ξ standard normal, a neuron gets::

        centre + unit · max(u, floor) + noise · ξ

    Those four numbers are its ``Tuning``. In each run, each replica's biases are shifted at random
    by up to half a unit. Neurons that fire regularly at one rate would otherwise keep their order
    for a long time. As on a real chip, the neurons keep their state from one run to the next.
    """

    def __init__(self, neuron: SteppedNeuron, tuning: Tuning) -> None:
        self._neuron, self._tuning = neuron, tuning
        self._state: Any = None
        #: The latest spikes, as ``(steps, tiles, replicas, neurons)``. Empty before a start.
        self._history = torch.empty(0, device="cpu")

    def in_ideal_units(self, offsets: Tensor) -> Tensor:
        """Convert potentials as the neuron does in a layer."""
        return self._neuron.current_for(offsets.cpu()) / self._tuning.unit

    def run(
        self, network: Network, exists: Tensor, window: Window, steps: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """Share the steps between two runs of a realised network of inputs and outputs.

        Returns:
            The pairs in which the output fired first and those in which the input did, as
            ``(2, tiles, runs, out, in)``, and each neuron's rate.
        """
        tau, taps = network.tau_ref, values_of(window, network.tau_ref).tolist()
        synapses, exists = _Synapses(network), exists.cpu()[:, None]
        replicas = 2 * min(max(_MOST_NEURONS // exists.numel(), 1), _MOST_REPLICAS)
        bias = torch.cat(list(network.biases), 1).cpu()[:, None].repeat(1, replicas, 1) * exists
        length, block = -(-steps // replicas), max(_BLOCK_VALUES // bias.numel(), 8)
        pairs = bias.new_zeros(2, len(bias), 2, *network.sizes[::-1])
        counts = torch.zeros_like(bias[:, 0])

        def advance(bias: Tensor, steps: int) -> Tensor:
            return self._advance(synapses, bias, exists, steps)

        with own_generator(seed):
            if not len(self._history):  # Random biases first end the neurons' lockstep.
                remembered = max(synapses.psp_length + synapses.longest_delay, len(taps))
                self._state, self._history = None, bias.new_zeros(remembered, *bias.shape)
                advance(bias + torch.rand_like(bias) - 0.5, _START_REFRACTORY_TIMES * tau // 2)
                advance(bias, _START_REFRACTORY_TIMES * tau // 2)
            bias = bias + torch.rand_like(bias) - 0.5
            advance(bias, _WARMUP_REFRACTORY_TIMES * tau + len(taps))
            for done in range(0, length, block):
                now = min(block, length - done)
                train = advance(bias, now)
                counts += train[-now:].sum((0, 2))
                pairs += _pairs_in(train, now, taps, network.sizes)
        measured = length * replicas
        if (exists[:, 0] & ((counts == 0) | (counts * tau > measured))).any():
            # Too high a gain may have left states that recover slowly, or are no longer finite.
            self._history = self._history[:0]
        return (2 * pairs / measured).to(network.device), (counts / measured).to(network.device)

    def _advance(self, synapses: "_Synapses", bias: Tensor, exists: Tensor, steps: int) -> Tensor:
        """Run for some steps, and return the remembered spikes followed by the new ones."""
        past, tuning = len(self._history), self._tuning
        train = torch.cat([self._history, bias.new_empty(steps, *bias.shape)])
        for step in range(past, past + steps):
            given = bias.clone()
            synapses.add_input(given, train[:step])
            given.clamp_(min=tuning.floor).mul_(tuning.unit).add_(tuning.centre)
            given.add_(torch.randn_like(given), alpha=tuning.noise)
            spikes, self._state = self._neuron.step(given.flatten(0, 1), self._state)
            train[step] = (spikes > 0).reshape(given.shape) & exists
        self._history = train[steps:].clone()
        return train


def _pairs_in(train: Tensor, steps: int, taps: list[float], sizes: list[int]) -> Tensor:
    """Count the pairs that end in the last steps. Each half of the replicas is one run."""
    trace = torch.zeros_like(train[-steps:])
    for lag, weight in enumerate(taps, start=1):
        trace.add_(train[-steps - lag : -lag], alpha=weight)
    (inputs, outputs), (input_traces, output_traces) = (
        each.unflatten(2, (2, -1)).movedim(0, 2).flatten(2, 3).split(sizes, -1)
        for each in (train[-steps:], trace)
    )
    return torch.stack([output_traces.mT @ inputs, outputs.mT @ input_traces])


class _Synapses:
    """The PSPs, delays and weights of a realised network."""

    def __init__(self, network: Network) -> None:
        timing, self._sizes = network.timing, network.sizes
        if timing:
            self._psps = timing.psps.cpu().float()[:, :, None].flip(0)
        else:
            self._psps = values_of(network.psp, network.tau_ref).float().view(-1, 1, 1, 1).flip(0)
        self.psp_length, self.longest_delay = len(self._psps), timing.longest_delay if timing else 0
        self._by_delay: dict[int, dict[tuple[int, int], Tensor]] = {}
        for pair, weight in network.weights.items():
            delays = timing.delays[pair] if timing else torch.zeros_like(weight)
            for delay in delays.unique().tolist():
                share = (weight * (delays.to(weight.device) == delay)).cpu()
                self._by_delay.setdefault(int(delay), {})[pair] = share.mT

    def add_input(self, given: Tensor, past: Tensor) -> None:
        """Add the synaptic input that follows the spikes ``past``, in place."""
        parts = given.split(self._sizes, -1)
        for delay, weights in self._by_delay.items():
            recent = past[: len(past) - delay][-self.psp_length :]
            sent = (self._psps * recent).sum(0).split(self._sizes, -1)
            for (post, pre), weight in weights.items():
                parts[post].add_(sent[pre].bmm(weight))
