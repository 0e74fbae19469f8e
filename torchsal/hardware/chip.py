"""A chip as the local rule sees it: the rule sets B, biases and a gain, and gets readings."""

from typing import NamedTuple, Protocol

import numpy as np

#: A value for each neuron: those of the inputs as ``(tiles, in)``, then ``(tiles, out)``.
Sides = tuple[np.ndarray, np.ndarray]


class PairCounts(NamedTuple):
    """What the sensors report of two independent runs, as in ``Readings``.

    Attributes:
        acausal: The pairs in which the input neuron fired first, ``(2, tiles, out, in)``.
        causal: The pairs in which the output neuron fired first, in the same shape.
        rates: Each neuron's spikes for each step, with the two runs along a first dimension.
    """

    acausal: np.ndarray
    causal: np.ndarray
    rates: Sides

    def rate_products(self) -> np.ndarray:
        """Return r_o · r_i, which is how often independent neurons make a pair at any one lag."""
        return self.rates[1][..., :, None] * self.rates[0][..., None, :]

    def mean_rates(self) -> Sides:
        """Return each neuron's rate over both runs."""
        return self.rates[0].mean(0), self.rates[1].mean(0)


class Chip(Protocol):
    """Tiles of one shape that run side by side under one gain. It holds W, and never shows it.

    Attributes:
        present: ``(tiles, out, in)``, true where there is a synapse.
    """

    present: np.ndarray

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        """Run once, and return the rates alone."""

    def count_pairs(
        self, feedback: np.ndarray, biases: Sides, gain: float, steps: int
    ) -> PairCounts:
        """Run twice, for ``steps`` each, and return the sensors' readings."""

    def updated(self, feedback: np.ndarray, update: np.ndarray) -> np.ndarray:
        """Return what the feedback synapses hold after they have been given an update."""
