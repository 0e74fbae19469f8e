"""A phase on layers: put them on simulated chips, and run the loop on each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.hardware.simulated import SimulatedTiles, SimulationSettings
from torchsal.hardware.tiling import Tiling
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.core.weights import check_feedback, fastest_factor
from torchsal.rules.sal.batches import batches_of
from torchsal.rules.sal.calibrated import budget
from torchsal.rules.sal.calibrated.phase import Phase
from torchsal.rules.sal.local import layers as local
from torchsal.rules.sal.local.factors import Spreads
from torchsal.rules.sal.own_neuron import TunedNeuron
from torchsal.rules.sal.phase import Goal


class Options(NamedTuple):
    settings: SimulationSettings
    gain: float = 5.0
    variation: float = 0.0
    follow: bool = False
    neuron: TunedNeuron | None = None


class Job(NamedTuple):
    layer: ReciprocalLayer
    goal: Goal
    local: bool
    seed: int
    memory: Mapping[str, Any]
    update_factors: Tensor | None = None
    followed: tuple[Tensor, Tensor] | None = None


class Result(NamedTuple):
    feedback: Tensor
    gap: float
    steps: int
    spikes: int
    memory: dict[str, Any]
    step_factors: Tensor | None = None
    warning: str = ""


def run_phase(jobs: Mapping[str, Job], options: Options, ranks: Ranks) -> dict[str, Result]:
    layers, results = {name: job.layer for name, job in jobs.items()}, {}
    check_feedback(layers)
    alone = {id(job.layer) for job in jobs.values() if job.local or job.layer.placement}
    for batch in batches_of(layers, lambda layer: id(layer) in alone):
        own = {name: jobs[name] for name in batch}
        run = _local if next(iter(own.values())).local else _calibrated
        results |= run(own, options, ranks)
    return results


def _local(jobs: Mapping[str, Job], options: Options, ranks: Ranks) -> dict[str, Result]:
    ((name, job),) = jobs.items()
    layer, goal = job.layer, job.goal
    tiling = Tiling([layer.matrix_shape], layer.feedback.device)
    rounds, goes_on = int(tiling.rounds[0]), goal.tolerance is not None
    learns = options.follow and layer.substrate.has(("gain", "synapse", "drift"))
    factors, followed = job.update_factors, job.followed
    outcome = local.run_locally(
        name,
        layer,
        tiling,
        dict(job.memory) if "setting" in job.memory else None,
        settings=options.settings,
        goal=local.Goal(
            goal.steps * rounds or None, goal.tolerance or 15, goes_on, options.follow, goes_on
        ),
        seed=job.seed,
        variation=torch.ones_like(layer.feedback).float() if factors is None else factors,
        neuron=options.neuron,
        spreads=Spreads.of(layer.substrate, options.variation) if learns else None,
        followed=followed and {"chip": "", "steps": followed[0], "factors": followed[1]},
    )
    learned = outcome.step_factors
    learned = None if learned is None else ranks.first_tensor(learned).view(layer.feedback.shape)
    numbers = outcome.gap, outcome.steps // rounds, outcome.spikes
    feedback = ranks.first_tensor(outcome.feedback)
    return {name: Result(feedback, *numbers, outcome.state, learned, outcome.warning)}


class _Budget:
    likely = 1

    def __init__(self, goals: list[Goal], sizes: np.ndarray, tau: int) -> None:
        self.each = []
        for goal, size in zip(goals, sizes, strict=True):
            one: Any = budget.FixedBudget(goal.steps, np.ones(1, int), tau) if goal.steps else None
            if one and goal.expected_gap < math.inf:
                one._updates[:] = 1
            if goal.tolerance is not None:
                one = budget.ToleranceBudget(goal.tolerance, np.array([size]), tau, one)
            self.each.append(one)

    def next_steps(self, update: int, remaining: Any) -> np.ndarray:
        own = [remaining._make(np.array([x]) for x in row) for row in zip(*remaining, strict=True)]
        return np.concatenate(
            [x.next_steps(update, y) for x, y in zip(self.each, own, strict=True)]
        )


def _calibrated(jobs: Mapping[str, Job], options: Options, ranks: Ranks) -> dict[str, Result]:
    each = list(jobs.values())
    layers, substrate = [job.layer for job in each], each[0].layer.substrate
    tiling = Tiling([x.matrix_shape for x in layers], layers[0].feedback.device)
    spreads = options.variation, substrate.update, substrate.synapse, substrate.gain
    share = 1.8 / fastest_factor(spreads, int(tiling.sizes.max()))
    whole = _Budget([job.goal for job in each], tiling.sizes, options.settings.tau_ref)
    split = budget.SplitBudget(whole, min(math.ceil(1 / share), 16))
    expected = np.array([job.goal.expected_gap for job in each])
    allowed = np.array([job.goal.allowed_gap for job in each])
    limits = share, 0.88 if substrate.is_ideal else 0.8, 3.3 if np.isfinite(expected).all() else 5
    phase = Phase(tiling, split, options.gain, *limits, options.settings, each[0].seed, ranks)
    factors = [job.update_factors for job in each if job.update_factors is not None]
    chip = SimulatedTiles(layers, tiling, factors, options.settings)
    back_off = np.minimum([job.memory.get("back_off", 1.0) * 1.02 for job in each], 1)
    outcome = phase.run(chip, [x.feedback for x in layers], back_off, expected, allowed)
    stuck = "The neurons of layer {!r} were silent or saturated for a whole phase, thrown away."
    return {
        name: Result(
            outcome.feedbacks[at],
            float(outcome.remaining.gap[at]),
            int(outcome.steps[at]),
            outcome.spikes * (not at),
            {"back_off": float(outcome.back_off[at])},
            warning=stuck.format(name) * bool(outcome.stuck[at]),
        )
        for at, name in enumerate(jobs)
    }
