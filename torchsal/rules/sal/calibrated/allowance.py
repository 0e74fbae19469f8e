"""Extra updates for layers that are within the tolerance, where spikes cost little beside training.

A convolution uses each synapse at many positions, and a transformer for many tokens, while an
update of B costs the same however often the synapse is used. Such a model can afford more updates
than the tolerance needs, and it learns better with them.

Both costs are estimated from sizes, in multiply-adds. A clock would make no two runs alike.
"""

import heapq
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from torchsal.hardware.tiling import LONG, SHORT, count_tiles
from torchsal.nn.layers.bare import BareWeight
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.calibrated.budget import ORDINARY_COST, UPDATE_REFRACTORY_TIMES

# A step of training multiplies by each weight three times: forward, and for two gradients.
_PRODUCTS_PER_STEP = 3
# Simulating a synapse for one step takes the CPU kernels as long as this many multiply-adds of a
# large matrix product. We measured 1.5, and leave room for products that run faster.
_COST_OF_A_STEP = 2
# Setting up a layer's update takes about as long as simulating this many more tiles.
_SETUP_TILES = 2
# Below this share of the tolerance, a smaller angle no longer changes how a model learns.
_CLOSE_ENOUGH = 1 / 3
# An update is at most this many times as long as usual.
_LONGEST_UPDATE = 16


def take_training_cost(layer: ReciprocalLayer) -> int:
    """Estimate the multiply-adds that this step of training has spent on a layer, and forget them.

    Only the layer's latest product counts, and none that the compiler has traced. So the estimate
    errs on the low side, and SAL then spends less than it may.
    """
    _, n_out, n_in = layer.whole_matrix_shape
    # A bare weight may be multiplied from either side. Its shorter side gives the lower estimate.
    fan_in = min(n_out, n_in) if isinstance(layer, BareWeight) else n_in
    return _PRODUCTS_PER_STEP * fan_in * int(vars(layer).pop("latest_outputs", 0))


@dataclass(frozen=True)
class Allowance:
    """Shares out the part of the time budget that the tolerance has not used up.

    Attributes:
        tolerance: The rule's tolerance, in degrees.
        tau_ref: The refractory time, to which the length of an update is proportional.
    """

    tolerance: float
    tau_ref: int

    def cost_of(self, layer: ReciprocalLayer, length: int) -> int:
        """Estimate the multiply-adds of an update that is ``length`` times as long as usual."""
        tiles = length * count_tiles(layer.whole_matrix_shape) + _SETUP_TILES * bool(length)
        return _COST_OF_A_STEP * tiles * SHORT * LONG * UPDATE_REFRACTORY_TIMES * self.tau_ref

    def spend(
        self,
        credit: float,
        layers: Mapping[str, ReciprocalLayer],
        gaps: Mapping[str, float],
        due: Collection[str],
    ) -> tuple[dict[str, int], float]:
        """Decide how long an update each layer gets.

        Each usual length of simulation adds the same amount to a layer's precision, 1 / gap². One
        length after another goes to the layer whose gap² it lowers most for its cost. The first
        that is too dear ends the round, so that credit is saved up for large layers too.

        Args:
            credit: The multiply-adds that may be spent.
            layers: The rule's layers, by name.
            gaps: The expected |W − B| / |B| of the layers that could use more spikes.
            due: The layers that get one usual update, even if that takes the credit below zero.

        Returns:
            The length of each layer's update as a multiple of the usual one, and the credit left.
        """
        lengths = dict.fromkeys(due, 1)
        credit -= sum(self.cost_of(layers[name], 1) for name in due)
        close_enough = math.tan(math.radians(_CLOSE_ENOUGH * self.tolerance)) ** 2

        def offers(name: str) -> Iterator[tuple[float, int, str]]:
            for length in range(lengths.get(name, 0), _LONGEST_UPDATE):
                before, after = (_squared_gap_after(gaps[name], length + x) for x in (0, 1))
                cost = self.cost_of(layers[name], length + 1) - self.cost_of(layers[name], length)
                if before > close_enough:
                    yield (before - after) / cost, cost, name

        for _, cost, name in heapq.merge(*map(offers, gaps), reverse=True):
            if cost > credit:
                break
            lengths[name], credit = lengths.get(name, 0) + 1, credit - cost
        return lengths, credit


def _squared_gap_after(gap: float, length: int) -> float:
    """Predict the square of a gap after an update that is ``length`` times as long as usual."""
    return gap**2 / (1 + gap**2 * length * UPDATE_REFRACTORY_TIMES / ORDINARY_COST)
