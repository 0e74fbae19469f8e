"""Many copies of one chain of populations, whose lowest can be clamped: a Boltzmann machine.

The copies run block by block, so that memory does not grow with time. A backend has a class
``Layered``, which is built from the network and is a :class:`LayeredNeurons`.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsal.engine.backend import load_backend
from torchsal.engine.memory import block_length, require_memory, torch_scratch
from torchsal.engine.populations.network import Network
from torchsal.seeds import derive_seed, seeded_generator

# The kernel sums traces of up to τ² in 16 bits.
_LONGEST_FAST_TAU = 181


class Block(NamedTuple):
    """A stretch of time, for a backend to fill with spikes.

    Attributes:
        spikes: ``(copies, time, neurons)`` booleans. The first ``past`` steps are given, and so
            are all spikes of the clamped neurons. The backend writes the others in place.
        past: How many steps of ``spikes`` lie before the block. No spike acts for longer.
        free: ``(copies, lowest neurons)`` booleans, which are false where a neuron is clamped.
        voltages: ``(copies, neurons)``, the state of integrate-and-fire neurons. It is updated in
            place, and other neurons leave it alone.
        seed: For the neurons' noise.
    """

    spikes: Tensor
    past: int
    free: Tensor
    voltages: Tensor
    seed: int

    @property
    def steps(self) -> int:
        """How many steps the block itself has."""
        return self.spikes.shape[1] - self.past


class LayeredNeurons(Protocol):
    """A backend's form of one network, in which population l reaches only l − 1 and l + 1."""

    def fill(self, block: Block) -> None:
        """Let the free neurons fire."""

    def count_pairs(self, block: Block) -> list[Tensor]:
        """Count the pairs whose later spike lies in a filled block, over all its copies.

        A pair at the lag d counts 1 − d / τ, and two spikes on one step count half for each order.

        Returns:
            For each layer a tensor ``(2, upper, lower)``: first the pairs in which the lower neuron
            fired first, which are acausal for B, and then the others.
        """


class Copies(NamedTuple):
    """The state of a network's copies: recent spikes as in ``Block``, and voltages."""

    spikes: Tensor
    voltages: Tensor


class LayeredSimulator:
    """Simulates a realised ``Network.chain`` with the rectangular PSP and a batch of one."""

    def __init__(self, network: Network, backend: str | None) -> None:
        self.network = network
        if network.tau_ref > _LONGEST_FAST_TAU:
            backend = "torch"
        module = load_backend("layered", backend, network.device)
        self.neurons: LayeredNeurons = module.Layered(network)

    def at_rest(self, copies: int, option: str = "batch") -> Copies:
        """Return the state of copies in which no neuron has fired yet.

        ``option`` is what an error calls their number.
        """
        network, neurons = self.network, sum(self.network.sizes)
        size = torch_scratch(copies * neurons, network.memory)
        remedy = f"Use a smaller {option}, or a shorter tau_ref."
        require_memory(size, network.device, f"Running {copies:,} copies", remedy)
        shape = copies, network.memory, neurons
        spikes = torch.zeros(shape, dtype=torch.bool, device=network.device)
        return Copies(spikes, torch.cat(list(network.biases), dim=1).float().repeat(copies, 1))

    def run(
        self,
        state: Copies,
        steps: int,
        seed: int,
        *,
        settle: int = 0,
        on: Tensor | None = None,
        known: Tensor | None = None,
    ) -> Iterator[Block]:
        """Run for ``settle`` steps and then ``steps``, and yield the blocks of the latter.

        ``state`` is advanced in place. A block is valid only until the next is asked for.

        Args:
            state: Where the copies start from.
            steps: How many steps to yield.
            seed: For all noise.
            settle: How many steps to run before those.
            on: Clamps the lowest population. It is each neuron's chance of being held on, as
                ``(copies, neurons)``. Such a neuron fires every τ steps, at a phase of its own.
            known: Booleans in the same shape, true for the neurons to clamp. By default all are.
        """
        (copies, past, neurons), device = state.spikes.shape, self.network.device
        tau, lowest = self.network.tau_ref, self.network.sizes[0]
        free = torch.ones(copies, lowest, dtype=torch.bool, device=device)
        period = torch.zeros(copies, tau, lowest, dtype=torch.bool, device=device)
        if on is not None:
            # One draw gives both: below its chance a neuron is on, and its phase is then uniform.
            generator = seeded_generator(device, seed, "clamps")
            phases = torch.rand(on.shape, generator=generator, device=device).mul_(tau).div_(on)
            period = phases.floor_()[:, None] == torch.arange(tau, device=device)[:, None]
            free = ~free if known is None else ~known
        longest, end = block_length(copies * neurons), settle + steps
        for first in range(0, end, longest):
            times = range(first, min(first + longest, end))
            spikes = state.spikes.new_zeros(copies, past + len(times), neurons)
            spikes[:, :past] = state.spikes
            for phase in range(min(tau, len(times))):
                spikes[:, past + phase :: tau, :lowest] = period[:, (first + phase) % tau, None]
            block = Block(spikes, past, free, state.voltages, derive_seed(seed, first))
            self.neurons.fill(block)
            state.spikes.copy_(spikes[:, -past:])
            if times.stop > settle:
                skipped = max(settle - first, 0)
                yield block._replace(spikes=spikes[:, skipped:])
