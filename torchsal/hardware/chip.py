"""A chip as a rule sees it: the rule sets B, the biases and a gain, and gets readings back.

A chip is a batch of *tiles*, each a small network of two populations that reach each other through
W and B. A value for each synapse has the shape ``(tiles, rows, columns)``, and one for each neuron
``(tiles, columns + rows)``. The columns are the inputs, unless a tile is *flipped*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchsal.engine.memory import upload


class Tiles:
    """Which synapses and neurons a chip has, and the layers that they belong to.

    Args:
        present: 1 where a tile has a synapse, and otherwise 0.
        sizes: The number of weights of each layer.
        counts: The number of tiles of each layer.
        flipped: For each layer, whether the rows of its tiles are its inputs.
        passes: A backend of ``engine.synapses`` for tiles of this shape.

    Attributes:
        neurons: True for each place that holds a neuron.
        synapses: The number of synapses in each tile, or 1 if it has none.
        layer: The position of each tile's layer.
        shares: Each tile's share of its layer's synapses.
        flips: 1 for each flipped tile and 0 for any other, or None if no tile is flipped.
    """

    def __init__(
        self,
        present: Tensor,
        sizes: Sequence[int],
        counts: Sequence[int],
        flipped: Sequence[bool],
        passes: Any,
    ) -> None:
        self.present, self.sizes, self.counts, self.passes = present, sizes, counts, passes
        by_column, by_row = present.sum(1), present.sum(2)
        self.neurons = torch.cat([by_column, by_row], dim=1) > 0
        self.synapses = by_row.sum(1).clamp_(min=1)
        self._host_layer = torch.repeat_interleave(torch.tensor(counts, device="cpu"))
        self.layer = upload(self._host_layer, present.device)
        self._members = self.layer == torch.arange(len(counts), device=present.device)[:, None]
        self._weights = self._members * self.synapses
        self._weights /= self._weights.sum(1, keepdim=True)
        self.shares = self._weights.sum(0)
        self.flips = self.by_tile(flipped) if any(flipped) else None
        is_column = torch.arange(self.neurons.shape[1], device=present.device) < present.shape[2]
        self._is_input = is_column if self.flips is None else is_column != self.flips[:, None]

    def by_tile(self, numbers: Sequence[float]) -> Tensor:
        """Give each tile the number of its layer."""
        by_layer = torch.tensor(numbers, dtype=torch.float32, device="cpu")
        return upload(by_layer[self._host_layer], self.present.device)

    def mean_square(self, values: Tensor) -> Tensor:
        """Return each tile's mean square of values that are 0 where there is no synapse."""
        return torch.linalg.vector_norm(values, dim=(1, 2)).square_().div_(self.synapses)

    def layer_mean_square(self, values: Tensor, unit: Tensor) -> Tensor:
        """Return each layer's mean square of such values, times the ``unit`` of their tiles."""
        return self.layer_mean(self.passes.square_sums(values, unit) / self.synapses)

    def layer_mean(self, means: Tensor) -> Tensor:
        """Turn a finite mean over each tile's synapses into the mean over each layer's."""
        return (means * self._weights).sum(1)

    def layer_sum(self, values: Tensor) -> Tensor:
        """Return the sum of a finite value over each layer's tiles."""
        return (values * self._members).sum(1)

    def layer_max(self, values: Tensor) -> Tensor:
        """Return the largest value of each layer's tiles. None may be negative."""
        return values.where(self._members, False).amax(1)

    def sides(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split a value for each neuron into those of the columns and those of the rows."""
        columns = self.present.shape[2]
        return values[..., :columns], values[..., columns:]

    def summed_input(self, values: Tensor, is_feedback: bool) -> Tensor:
        """Sum W, or B, over the synapses of each neuron that it reaches. The others get 0."""
        return self.received(torch.cat([values.sum(1), values.sum(2)], dim=1), is_feedback)

    def received(self, sums: Tensor, is_feedback: bool) -> Tensor:
        """Keep the sums of the neurons that W, or B, reaches. The others get 0."""
        return sums * (self._is_input if is_feedback else ~self._is_input)


class PairCounts(NamedTuple):
    """What the sensors report of two independent runs, as means over the steps.

    Attributes:
        pairs: The acausal and the causal pairs of ``Readings``, as ``(2, tiles, runs, out, in)``.
        rates: Each neuron's spikes for each step, over both runs.
        rate_products: r_o · r_i, which is how often independent neurons make a pair at any one lag.
    """

    pairs: Tensor
    rates: Tensor
    rate_products: Tensor

    @classmethod
    def of(cls, pairs: Tensor, rates: Tensor) -> Self:
        outputs, inputs = pairs.shape[-2:]
        return cls(pairs, rates, rates[:, -outputs:, None] * rates[:, None, :inputs])


class Chip(Protocol):
    """The tiles of one layer, which run side by side. The chip holds W, and never shows it."""

    tiles: Tiles

    def count_spikes(self, feedback: Tensor, biases: Tensor, gain: float, steps: int) -> Tensor:
        """Run with W and B both multiplied by the gain, and return each neuron's rate."""

    def count_pairs(self, feedback: Tensor, biases: Tensor, gain: float, steps: int) -> PairCounts:
        """Run twice, for half of the steps each, and return the sensors' readings."""

    def updated(self, feedback: Tensor, change: Tensor) -> Tensor:
        """Return what the feedback synapses hold after they have been given a change."""
