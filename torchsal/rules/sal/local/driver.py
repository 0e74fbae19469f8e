"""Runs the local rule for ``SAL``, and keeps what it has measured in the rule's state."""

from collections.abc import Collection
from dataclasses import dataclass

from torch import Tensor

from torchsal.hardware.tiling import Tiling
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.weights import check_feedback
from torchsal.rules.sal.following import followed_by, start_following
from torchsal.rules.sal.local.factors import Spreads
from torchsal.rules.sal.local.layers import Goal, run_locally
from torchsal.rules.sal.own_neuron import TunedNeuron
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.seeds import derive_seed


@dataclass(frozen=True)
class LocalDriver:
    """One phase of the local rule.

    Attributes:
        rule: The rule, whose state is read and written.
        steps: The simulated steps for each layer, if the user has fixed them.
        tolerance: The angle to get under, in degrees.
        follow: Whether B takes the optimizer's steps between phases.
        neuron: The user's neuron, if one is simulated.
        goes_on: Whether a first phase that is above the tolerance after ``steps`` gets more.
        fresh: The names of layers that count as new, although they may have had a phase.
        missed: The angle of each layer so far whose first phase has ended above the tolerance.
    """

    rule: SpikeTimingRule
    steps: int | None
    tolerance: float
    follow: bool
    neuron: TunedNeuron | None
    goes_on: bool
    fresh: Collection[str]
    missed: dict[str, float]

    def run(
        self, name: str, layer: ReciprocalLayer, position: int, tiling: Tiling
    ) -> tuple[Tensor, int]:
        """Return the layer's new B, and the simulated steps that were spent on it."""
        rule = self.rule
        check_feedback({name: layer})
        states, is_fresh = rule.state.get("local", {}), name in self.fresh
        learns = self.follow and has_uneven_weights(layer)
        outcome = run_locally(
            name,
            layer,
            tiling,
            # A fresh layer may have another W. Phases of fixed steps must build on each other.
            None if is_fresh and self.goes_on else states.get(position),
            settings=rule.settings,
            goal=Goal(self.steps, self.tolerance, self.goes_on, self.follow, is_fresh),
            seed=derive_seed(rule.seed_of(position), rule.phases_of(position), position),
            variation=rule.variation_of(layer, position),
            neuron=self.neuron,
            spreads=Spreads.of(layer.substrate, rule.variation) if learns else None,
            followed=followed_by(rule, position, layer),
        )
        rule.spikes += outcome.spikes
        # Each run builds on the last, so ranks cannot share the steps. All take the first one's B.
        ranks, state = rule.copies_of(name), outcome.state
        feedback = ranks.first_tensor(outcome.feedback)
        if outcome.step_factors is not None:
            factors = ranks.first_tensor(outcome.step_factors)
            state = state | {"following": start_following(layer, factors)}
        rule.state["local"] = states | {position: state}
        if outcome.missed is not None:
            self.missed[name] = outcome.missed
        if outcome.warning:
            rule.warn_once("substrate", outcome.warning)
        return feedback, outcome.steps


def has_uneven_weights(layer: ReciprocalLayer) -> bool:
    """Tell whether the same number has another effect as a synapse's W than as its B."""
    return layer.substrate.has(("gain", "synapse", "drift"))


def needs_early_phase(layer: ReciprocalLayer, steps: int, every: int) -> bool:
    """Tell whether a B that follows gets an extra phase, after this many steps of the optimizer.

    Only W's steps can show a synapse's forward factor, and B goes astray until they have.
    """
    return steps in (every // 4, every // 2) and has_uneven_weights(layer)
