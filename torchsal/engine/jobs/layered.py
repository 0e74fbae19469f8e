"""Many copies of one chain of populations, whose lowest can be clamped: a Boltzmann machine."""

from typing import NamedTuple, Protocol

from torch import Tensor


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
