"""The local rule on a simulated layer, as ``SAL`` runs it."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsal.hardware.simulated import SimulatedChip, SimulationSettings
from torchsal.hardware.simulated.neuron_chip import NeuronChip
from torchsal.hardware.tiling import Tiling
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.following import Followed
from torchsal.rules.sal.local.bench import Bench, ChipState
from torchsal.rules.sal.local.factor_learner import FactorLearner
from torchsal.rules.sal.local.factors import Spreads
from torchsal.rules.sal.local.learner import Learner
from torchsal.rules.sal.own_neuron import TunedNeuron

#: The steps that a phase with no fixed budget may give each synapse, in units of τ: while the chip
#: is not calibrated, and afterwards.
FIRST_REFRACTORY_TIMES, _LATER_REFRACTORY_TIMES = 2**16, 2**13
# A first phase goes on for up to this long to get within its tolerance.
_LONGEST_REFRACTORY_TIMES = 2**20
# A B that follows keeps all that later phases add, so once it is near W, training does not wait
# longer than this for it. A later phase may take as long while the factors are being learned.
_FOLLOWING_REFRACTORY_TIMES, _NEAR_DEGREES = 2**17, 15.0


class Goal(NamedTuple):
    """When a phase ends.

    Attributes:
        steps: The steps to spend, counting all turns of the tiles. None leaves them to the rule.
        tolerance: The angle in degrees at which a phase may end, if it has no ``steps``.
        goes_on: Whether a first phase takes more steps until it has reached the tolerance.
        follows: Whether B takes the optimizer's steps between phases.
        is_fresh: Whether the phase counts as a first one, even if the chip is calibrated.
    """

    steps: int | None
    tolerance: float
    goes_on: bool
    follows: bool
    is_fresh: bool

    @property
    def required(self) -> float:
        """The angle that a first phase must reach, or else be reported."""
        return max(self.tolerance, _NEAR_DEGREES) if self.follows else self.tolerance


class LocalOutcome(NamedTuple):
    """What a phase has done.

    Attributes:
        feedback: The layer's new B, as a flat tensor.
        step_factors: What each synapse should multiply W's steps by, likewise, if that is learned.
        state: The state for the layer's next phase.
        steps: The simulated steps, counting all turns of the tiles.
        spikes: The simulated spikes.
        warning: What is wrong with the chip, if anything is.
        missed: The angle in degrees at which a first phase has ended, if that misses its goal.
    """

    feedback: Tensor
    step_factors: Tensor | None
    state: dict[str, Any]
    steps: int
    spikes: int
    warning: str
    missed: float | None
    gap: float


def run_locally(
    name: str,
    layer: ReciprocalLayer,
    tiling: Tiling,
    state: dict[str, Any] | None,
    *,
    settings: SimulationSettings,
    goal: Goal,
    seed: int,
    variation: Tensor,
    neuron: TunedNeuron | None = None,
    spreads: Spreads | None = None,
    followed: Followed | None = None,
) -> LocalOutcome:
    """Run one phase. ``state`` is that of the last, and ``followed`` what B has done since then.

    With ``spreads``, the phase also learns each synapse's factor.
    """
    # What was measured on another chip, or with other neurons, says nothing of this one.
    number, rounds = layer.placement.number if layer.placement else 0, int(tiling.rounds[0])
    identity = (neuron.key,) if neuron else ()
    setting, chip_state = repr((layer.substrate, number, *settings[:3], *identity)), None
    if state is not None and state["setting"] == setting:
        chip_state = ChipState.from_state_dict(state["known"])
        chip_state.filter = chip_state.filter if spreads and followed else None
    usual = _LATER_REFRACTORY_TIMES if chip_state and chip_state.k else FIRST_REFRACTORY_TIMES
    budget = usual * settings.tau_ref if goal.steps is None else goal.steps // rounds
    if goal.goes_on:  # The default steps of align would not even calibrate a large layer.
        budget = max(budget, usual * settings.tau_ref)

    parts = layer, tiling, variation, settings, seed
    chip = NeuronChip(*parts, neuron.neuron, neuron.tuning) if neuron else SimulatedChip(*parts)
    bench = Bench(chip, budget, settings, chip_state)
    bench.rms *= neuron.tuning.coupling if neuron else 1

    def tiles(values: Tensor) -> np.ndarray:
        return chip.cut(values).cpu().numpy() * chip.present

    start = bench, tiles(layer.feedback), neuron is not None
    learning = (
        FactorLearner(*start, spreads, layer.substrate.bits, layer.layout.rows_are_inputs)
        if spreads
        else None
    )
    if learning and followed:
        steps = followed["steps"]
        gap = learning.catch_up(tiles(steps), tiles(steps * followed["factors"]))
        if goal.steps is None:
            bench.chip.allow(max(budget, _steps_to_close(gap, goal.tolerance, settings.tau_ref)))
    learner = learning or Learner(*start)
    missed = _run_to(goal, learner)

    # A W of zeros, as in a fresh adapter, is no fault here: B is then zero too.
    is_zero = bench.faults.keys() == {"weights"} or not chip.present.any()
    warning = "" if is_zero else learner.warning(f"Layer {name!r}", budget * rounds)
    if neuron:  # What is wrong with the neuron is the cause of any other fault.
        warning = neuron.warning() or warning
    return LocalOutcome(
        chip.join(learner.feedback),
        chip.join(learning.step_factors()) if learning else None,
        {"setting": setting, "known": bench.state.state_dict()},
        bench.chip.spent * rounds,
        bench.chip.spikes,
        warning,
        missed,
        learner.shown.likely if learner.shown else 0.0 if is_zero else math.inf,
    )


def _steps_to_close(gap: float, tolerance: float, tau_ref: int) -> int:
    """Return the steps that a later phase may take: more, the wider the gap that it expects."""
    excess = (gap / max(math.tan(math.radians(tolerance)), 1e-6)) ** 2
    return int(min(excess * _LATER_REFRACTORY_TIMES, _FOLLOWING_REFRACTORY_TIMES)) * tau_ref


def _run_to(goal: Goal, learner: Learner) -> float | None:
    """Run the phase. If it is a first one that has missed its goal, return the angle it shows."""
    learner.run(goal.tolerance if goal.steps is None else None)
    if not (learner.has_calibrated or goal.is_fresh):
        return None
    if goal.goes_on:
        tau_ref = learner.bench.tau_ref
        if goal.follows:
            learner.go_on(goal.tolerance, _FOLLOWING_REFRACTORY_TIMES * tau_ref)
        learner.go_on(goal.required, _LONGEST_REFRACTORY_TIMES * tau_ref)
    if learner.shown is None:  # Unless the chip is at fault, fixed steps have been too few.
        return None if goal.goes_on or learner.bench.faults else 90.0
    return learner.shown.angle if learner.shown.angle > goal.required else None
