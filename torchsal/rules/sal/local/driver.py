"""Runs the local rule for ``SAL``, and keeps what it has measured in the rule's state."""

from dataclasses import dataclass

from torch import Tensor

from torchsal.hardware.tiling import Tiling
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.weights import check_feedback
from torchsal.rules.sal.local.layers import run_locally
from torchsal.rules.sal.local.neurons import TunedNeuron
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.seeds import derive_seed


@dataclass(frozen=True)
class LocalDriver:
    """One phase of the local rule. The fields are the rule itself, and its present options."""

    rule: SpikeTimingRule
    steps: int | None
    tolerance: float
    follow: bool
    neuron: TunedNeuron | None

    def run(
        self, name: str, layer: ReciprocalLayer, position: int, tiling: Tiling
    ) -> tuple[Tensor, int]:
        """Return the layer's new B, and the simulated steps that were spent on it."""
        rule = self.rule
        check_feedback({name: layer})
        states = rule.state.get("local", {})
        outcome = run_locally(
            name,
            layer,
            tiling,
            states.get(position),
            settings=rule.settings,
            steps=self.steps,
            tolerance=self.tolerance,
            seed=derive_seed(rule.seed_of(position), rule.phases_of(position), position),
            variation=rule.variation_of(layer, position),
            neuron=self.neuron,
        )
        rule.spikes += outcome.spikes
        # Each run builds on the last, so ranks cannot share the steps. All take the first one's B.
        feedback = rule.copies_of(name).first_tensor(outcome.feedback)
        rule.state["local"] = states | {position: outcome.state}
        if outcome.warning:
            rule.warn_once("substrate", outcome.warning)
        return feedback, outcome.steps
