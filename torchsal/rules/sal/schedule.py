"""When each layer of ``SAL`` has a phase, and how many steps it gets.

The schedule keeps one number for each layer: the *expected gap*, |W − B| / |B|. A phase sets it to
what its spikes have shown. From then on it grows by how far W has moved relative to B, whatever
has moved either of them. Every few optimizer steps, that number decides:

- Within the tolerance, the layer gets nothing, unless the time budget buys it an update.
- Above it, the layer gets one update, as long as it takes to come back.
- Far above it, B is as good as random. The phase then goes on until its spikes show the tolerance.

So a new layer is one whose gap is infinite, and so is a W that has grown from zero. The gap of a
frozen layer does not grow, nor does that of a B which follows W's steps.

Some layers have their phases at fixed intervals instead: if the user has asked for that, and where
W's movement is not known, as under the local rule. Nothing here reads a clock.

Start at ``Schedule.after_step``. It uses these words:

- The *limit* is the tolerance as a gap, less a margin. A layer above ``lost_gap`` is *lost*.
- A *usual update* is the shortest that the schedule gives. Longer ones draw on a *reserve*.
- A layer is *sampled* if the schedule follows its movement, through ``WeightProbe``.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from torchsal.hardware.tiling import count_rounds, count_tiles
from torchsal.rules.core.base import Layers, Rule
from torchsal.rules.sal.constants import CONSTANTS
from torchsal.rules.sal.following import chip_of, learns_factors
from torchsal.rules.sal.phase import Goal, gap_limit
from torchsal.rules.sal.time_budget import Outlook, TimeBudget, has_known_cost, take_training_cost
from torchsal.rules.sal.weight_probe import WeightProbe


class Mark(TypedDict):
    """What a layer's latest phase has left, as ``"mark"`` in the state of the layer's record.

    Attributes:
        step: The optimizer step on which the phase ran.
        gap: The gap that its spikes have shown.
        reserve: The simulated steps that the layer had left to draw on.
        chip: The hardware that the layer was on.
        is_zero: Whether B is all zeros, as it is for a W of zeros.
        sample: Some entries of W and B, if the layer is sampled.
    """

    step: int
    gap: float
    reserve: int
    chip: str
    is_zero: bool
    sample: Tensor | None


@dataclass(frozen=True)
class Schedule:
    """Plans the phases of a rule. All that it remembers is in the rule's records and state.

    All ranks come to the same plan, so all must call its methods together. The attributes are the
    options of ``SAL``, apart from these.

    Attributes:
        has_own_every: Whether the user has chosen ``every``.
        opening: The steps that a layer's first phase spends in any case.
    """

    rule: Rule
    tolerance: float
    tau_ref: int
    steps: int | None
    has_own_every: bool
    local: bool | None
    follow: bool
    skip_unused: bool
    time_budget: float
    backend: str | None
    opening: int

    def after_step(self, names: Collection[str]) -> dict[str, Goal]:
        """Return the goal of each layer that has a phase after this step of the optimizer."""
        # A layer's cost is taken on each check, and thrown away on the step before. Otherwise it
        # could stem from an older forward pass, which a resumed run would not know of.
        near = [k for k in names if (self.rule.records[k].steps + 1) % CONSTANTS.check_every < 2]
        costs = {name: take_training_cost(self.rule.layers[name]) for name in near}
        outlooks = self._outlooks([name for name in names if self._is_checked(name)], costs)
        goals = {
            name: self._goal(name, outlook.gap, self._reserve(name))
            for name, outlook in outlooks.items()
            if self._is_due(name, outlook.gap)
        }
        budgeted = {name: each for name, each in outlooks.items() if self._is_budgeted(name)}
        if budgeted:
            budget = TimeBudget(self.time_budget, self.tolerance, self.tau_ref, self.rule.layers)
            credit = self.rule.state.get("credit", 0.0)
            goals, self.rule.state["credit"] = budget.spend(credit, budgeted, goals)
        return goals

    def on_request(self, names: Collection[str]) -> dict[str, Goal]:
        """Return the goals of a phase that the user has asked for."""
        return {
            name: self._goal(name, outlook.gap, max(self._reserve(name), 2 * self._usual_steps))
            for name, outlook in self._outlooks(names, {}).items()
        }

    def note_gap(self, name: str, goal: Goal, gap: float) -> None:
        """Record the gap at which a layer's phase has ended."""
        record, limit, reserve = self.rule.records[name], self._limit(name), self._reserve(name)
        if goal.tolerance is not None:
            # If the phase has given up, another would too. So what is left counts as tolerated.
            gap = min(gap, CONSTANTS.aim_below_limit * limit)
        elif goal.expected_gap > limit:
            reserve = max(reserve - goal.steps, 0)
        chip = chip_of(self.rule.layers[name])
        record.state["mark"] = Mark(
            step=record.steps, gap=gap, reserve=reserve, chip=chip, is_zero=False, sample=None
        )

    def note_weights(self, names: Collection[str]) -> None:
        """Complete the marks of these layers, once B is stored as each layer rounds it."""
        shards = {name: self.rule.shard(name) for name in names if self._mark(name)}
        zeros = self.rule.ranks.common(_without_feedback(shards))
        for name, shard in shards.items():
            sample = WeightProbe.sample(shard) if self._is_sampled(name) else None
            state = self.rule.records[name].state
            state["mark"] = state["mark"] | {"is_zero": name in zeros, "sample": sample}
            if name in zeros:
                state["was_zero"] = True

    def is_local(self, name: str) -> bool:
        """Tell whether a layer is under the local rule."""
        layer = self.rule.layers[name]
        if self.local is not None:
            return self.local
        return layer.placement is not None and not layer.substrate.is_ideal

    def used(self, names: Collection[str]) -> list[str]:
        """With ``skip_unused``, leave out the layers that no error has crossed on any rank."""
        if not self.skip_unused:
            return list(names)
        layers = self.rule.layers
        own = [name for name in layers if self._note_errors(name) is False]
        unused = self.rule.ranks.common(own) if names else []
        return [name for name in names if name not in unused or len(unused) == len(layers)]

    def _note_errors(self, name: str) -> bool | None:
        """Return a layer's ``sends_errors``, and keep it: a loaded or copied layer forgets it."""
        state = self.rule.records[name].state
        seen = state.get("sends_errors"), self.rule.layers[name].sends_errors
        state["sends_errors"] = max((each for each in seen if each is not None), default=None)
        return state["sends_errors"]

    # The expected gap

    def _outlooks(self, names: Collection[str], costs: Mapping[str, int]) -> dict[str, Outlook]:
        """Return what is expected of each layer. Of a sharded one, the widest gap counts."""
        layers, names = self.rule.layers, self.used(names)
        names = [k for k in names if layers[k].feedback.numel() and not layers[k].feedback.is_meta]
        if not names:
            return {}
        own = {k: x._replace(training_cost=costs.get(k, 0)) for k, x in self._gaps(names).items()}
        of_ranks = self.rule.ranks.gathered(own)
        return {name: max(each[name] for each in of_ranks) for name in names}

    def _gaps(self, names: Collection[str]) -> dict[str, Outlook]:
        """Return the expected gap of this rank's part of each layer. An unknown one is infinite."""
        expected, sampled, samples = dict.fromkeys(names, Outlook(math.inf)), {}, []
        for name in names:
            mark = self._mark(name)
            if mark is None or mark["chip"] != chip_of(self.rule.layers[name]):
                continue
            if not self._is_sampled(name):
                expected[name] = Outlook(math.inf if mark["is_zero"] else mark["gap"])
            elif mark["sample"] is not None:
                sampled[name] = mark
                samples.append((self.rule.shard(name), mark["sample"]))
        movements = WeightProbe.movement(samples) if samples else []
        for (name, mark), (moved, shrinkage) in zip(sampled.items(), movements, strict=True):
            # The length of the sum of two vectors: what the phase left, and the movement since.
            left = mark["gap"] * shrinkage
            gap = math.sqrt(left * left + 2 * CONSTANTS.lag_cosine * left * moved + moved * moved)
            # A W that has turned NaN is due at once, so that the phase names it.
            if math.isfinite(gap):
                expected[name] = Outlook(gap, moved, self._steps_since(name, mark))
        return expected

    def _limit(self, name: str) -> float:
        """Return the gap to stay under. Phases of a fixed length cannot afford a margin."""
        if self.steps:
            return math.tan(math.radians(self.tolerance))
        return gap_limit(self.tolerance, max(self.rule.layers[name].feedback.numel(), 1))

    # When a layer has a phase

    def _is_checked(self, name: str) -> bool:
        """Tell whether a layer's gap is looked at on this step."""
        steps, every, mark = self.rule.records[name].steps, self.rule.every, self._mark(name)
        if mark is None:
            return True
        if not self._has_intervals(name):
            # No error passes through a B of zeros, so each step counts once its W has grown.
            return mark["is_zero"] or steps % (every if self.steps else CONSTANTS.check_every) == 0
        if steps < every and not (self.has_own_every or self.steps):
            if self.rule.records[name].state.get("was_zero"):
                # A W that grows from zero changes by its own size each time that its age doubles.
                return steps.bit_count() == 1
            if self.follow and self.is_local(name) and learns_factors(self.rule.layers[name]):
                # Only W's steps show a synapse's forward factor, and B strays until they have.
                return steps in (every // 4, every // 2)
        return steps % every == 0

    def _is_due(self, name: str, gap: float) -> bool:
        """Tell whether a layer that is checked on this step has a phase."""
        mark = self._mark(name)
        if mark is None or self._has_intervals(name) or self._is_lost(name, gap):
            return True
        if gap > self._limit(name):
            return bool(self.steps) or self._reserve(name) >= self._usual_steps
        # The sample can miss a change of a few entries, so spikes check it from time to time.
        is_overdue = self._steps_since(name, mark) >= CONSTANTS.longest_wait
        return is_overdue and not self.rule.layers[name].is_frozen

    def _has_intervals(self, name: str) -> bool:
        """Tell whether a layer has a phase every ``every`` steps, whatever its gap."""
        layer = self.rule.layers[name]
        if self.has_own_every:
            return True
        if self.steps or self.local or layer.placement:
            return not layer.is_frozen or bool(layer.substrate.drift)
        return False

    def _is_sampled(self, name: str) -> bool:
        """Tell whether the rule may know how far a layer's W has moved, and has a use for it."""
        return not (self.steps or self.is_local(name)) or not self._has_intervals(name)

    def _is_budgeted(self, name: str) -> bool:
        """Tell whether the time budget applies to a layer on this step."""
        layer = self.rule.layers[name]
        if not self.time_budget or self.follow or self.steps or self.local or layer.placement:
            return False
        is_regular = self.rule.records[name].steps % CONSTANTS.check_every == 0
        return is_regular and not self.has_own_every and has_known_cost(layer, self.backend)

    # How long the phase is

    def _goal(self, name: str, gap: float, most: int) -> Goal:
        """Return the goal of a layer's phase. An update takes up to ``most`` steps."""
        rounds = count_rounds(self.rule.layers[name].whole_matrix_shape)
        if self.steps:
            known = gap if self._is_sampled(name) and not self._is_lost(name, gap) else math.inf
            return Goal(steps=max(self.steps // rounds, 1), expected_gap=known)
        if self._is_lost(name, gap):
            return Goal(steps=self.opening // rounds, tolerance=self.tolerance)
        if self.is_local(name):
            return Goal(tolerance=self.tolerance, expected_gap=gap)
        steps = min(self._steps_to_limit(name, gap), most)
        return Goal(steps=max(steps, self._usual_steps), expected_gap=gap)

    def _is_lost(self, name: str, gap: float) -> bool:
        return gap > max(CONSTANTS.lost_gap, self._limit(name))

    def _steps_to_limit(self, name: str, gap: float) -> int:
        """Predict the steps that bring a gap under the limit. Each adds the same to 1 / gap²."""
        aim = CONSTANTS.aim_below_limit * self._limit(name)
        precision = max(aim, 1e-6) ** -2 - max(gap, 1e-6) ** -2
        return round(CONSTANTS.ordinary_cost * self.tau_ref * precision)

    def _reserve(self, name: str) -> int:
        """Return the steps that a layer may spend on an update now.

        Holding the tolerance against a W that keeps moving fast could take far longer than the
        training. So a layer earns steps at a fixed rate, and saves up about a first phase's worth.
        One jump of W is then made good at once, while a lasting race has a bounded cost.
        """
        usual, mark = self._usual_steps, self._mark(name)
        tiles = max(count_tiles(self.rule.layers[name].whole_matrix_shape), 1)
        first_phase = min(self._steps_to_limit(name, math.inf), CONSTANTS.most_saved * usual)
        full = usual + max(first_phase, CONSTANTS.least_saved * usual // tiles)
        if mark is None:
            return full
        earned = 2 * usual * self._steps_since(name, mark) // self.rule.every
        return min(mark["reserve"] + earned, full)

    @property
    def _usual_steps(self) -> int:
        return CONSTANTS.usual_update * self.tau_ref

    def _mark(self, name: str) -> Mark | None:
        return self.rule.records[name].state.get("mark")

    def _steps_since(self, name: str, mark: Mark) -> int:
        return self.rule.records[name].steps - mark["step"]


def _without_feedback(layers: Layers) -> list[str]:
    """Name the layers whose B is all zeros, with one read from the device."""
    flags = [layer.feedback.any() for layer in layers.values()]
    has_any = torch.stack([x.to(flags[0].device) for x in flags]).tolist() if flags else []
    return [name for name, has in zip(layers, has_any, strict=True) if not has]
