"""Updates for layers that are within the tolerance, where spikes cost little beside training.

A convolution uses each synapse at many positions, and a transformer for many tokens, while an
update of B costs the same however often the synapse is used. Such a model can afford more updates
than the tolerance needs.

They are spent on keeping B fresh. Noise in B is unrelated to the data, and averages out of a
gradient. What B lags behind W is the sum of the latest gradients, and biases the next ones. So the
updates go first to the layers that have moved most, and accept some noise to catch up with them.

Both costs are estimated from sizes, in multiply-adds. A clock would make no two runs alike. The
prices are those of a CPU on every device, so that a model learns alike wherever it runs. Only for a
large model on the torch backend would they be far too low, so there the spending has a ceiling.
"""

import heapq
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torchsal.hardware.tiling import LONG, SHORT, count_tiles
from torchsal.nn.layers.bare import BareWeight
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.constants import CONSTANTS
from torchsal.rules.sal.phase import Goal

# A step of training multiplies by each weight three times: forward, and for two gradients.
_PRODUCTS_PER_STEP = 3


class Outlook(NamedTuple):
    """What the schedule knows of a layer when it checks it.

    Attributes:
        gap: The expected |W − B| / |B|.
        moved: How far W has moved relative to B since the layer's latest phase, in that unit.
        waited: The optimizer steps since then.
        training_cost: The multiply-adds that the latest step of training has spent on the layer.
    """

    gap: float
    moved: float = 0.0
    waited: int = 0
    training_cost: int = 0


def take_training_cost(layer: ReciprocalLayer) -> int:
    """Estimate the multiply-adds that this step of training has spent on a layer, and forget them.

    Only the layer's latest product counts. So the estimate errs on the low side, and SAL then
    spends less than it may.
    """
    outputs, layer.latest_outputs = int(layer.latest_outputs), 0
    _, n_out, n_in = layer.whole_matrix_shape
    # A bare weight may be multiplied from either side. Its shorter side gives the lower estimate.
    fan_in = min(n_out, n_in) if isinstance(layer, BareWeight) else n_in
    return (_PRODUCTS_PER_STEP * fan_in + CONSTANTS.cost_of_an_output) * outputs


@dataclass(frozen=True)
class TimeBudget:
    """Shares out the part of the time budget that the tolerance has not used up.

    Attributes:
        share: The share of the training time that the rule may use.
        tolerance: The rule's tolerance, in degrees.
        tau_ref: The refractory time, to which the length of an update is proportional.
        layers: The rule's layers, by name.
        has_kernels: Whether their spikes are simulated by kernels, and not by the torch backend.
    """

    share: float
    tolerance: float
    tau_ref: int
    layers: Mapping[str, ReciprocalLayer]
    has_kernels: bool

    def spend(
        self, credit: float, outlooks: Mapping[str, Outlook], goals: Mapping[str, Goal]
    ) -> tuple[dict[str, Goal], float]:
        """Add the budget's share of the latest training to the credit, and buy updates with it.

        One usual update after another goes to the layer where it does most good for its cost. The
        first that is too dear ends the round, so that credit is saved up for large layers too.

        Args:
            credit: The multiply-adds that are left from earlier checks.
            outlooks: The layers that the budget applies to.
            goals: The phases that run anyway, even if they take the credit below zero.

        Returns:
            All goals, and the credit that is left.
        """
        of_a_step = sum(each.training_cost for each in outlooks.values())
        counted = of_a_step if self.has_kernels else min(of_a_step, CONSTANTS.most_counted)
        training = CONSTANTS.check_every * counted
        steps = {name: goals[name].steps if name in goals else 0 for name in outlooks}
        # A phase that starts from nothing is outside the budget.
        steps = {k: x for k, x in steps.items() if k not in goals or goals[k].tolerance is None}
        credit += self.share * training - sum(self._cost(*each) for each in steps.items())
        wanted = [
            self._offers(name, outlooks[name], steps[name])
            for name in steps
            if credit > 0 and outlooks[name].training_cost and not self.layers[name].is_frozen
        ]
        goals = dict(goals)
        for _, cost, name, longer in heapq.merge(*wanted, reverse=True):
            if cost > credit:
                break
            credit -= cost
            goals[name] = Goal(longer, None, outlooks[name].gap, self._allowed_gap(outlooks[name]))
        return goals, credit

    def _offers(
        self, name: str, outlook: Outlook, steps: int
    ) -> Iterator[tuple[float, float, str, int]]:
        """Yield ever longer updates of a layer: the gain for the cost, the cost, and the steps."""
        usual = CONSTANTS.usual_update * self.tau_ref
        # Harm is a squared gap in which lag counts extra. Each step adds the same to its inverse.
        harm = outlook.gap**2 + (CONSTANTS.lag_weight * outlook.moved) ** 2

        def harm_after(steps: int) -> float:
            return harm / (1 + harm * steps / (CONSTANTS.ordinary_cost * self.tau_ref))

        harmless = self._gap_at(CONSTANTS.harmless_share) ** 2
        while steps < CONSTANTS.most_bought * usual and harm_after(steps) > harmless:
            cost = self._cost(name, steps + usual) - self._cost(name, steps)
            yield (harm_after(steps) - harm_after(steps + usual)) / cost, cost, name, steps + usual
            steps += usual

    def _allowed_gap(self, outlook: Outlook) -> float:
        """Return the noise that an update may leave in order to catch up: more for a faster W."""
        speed = outlook.moved / max(outlook.waited, 1)
        return min(CONSTANTS.noise_for_speed * speed, self._gap_at(CONSTANTS.noisiest_share))

    def _cost(self, name: str, steps: int) -> float:
        """Estimate the multiply-adds of a layer's update."""
        tiles = count_tiles(self.layers[name].whole_matrix_shape)
        setup = CONSTANTS.setup_steps * self.tau_ref if steps else 0
        return CONSTANTS.cost_of_a_step * SHORT * LONG * (tiles * steps + setup)

    def _gap_at(self, share: float) -> float:
        """Return the gap whose angle is this share of the tolerance."""
        return math.tan(math.radians(share * self.tolerance))
