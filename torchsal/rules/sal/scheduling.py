"""When each layer of ``SAL`` has a phase."""

from collections.abc import Mapping

from torchsal.engine.backend import backend_name
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.base import Layers
from torchsal.rules.sal import frozen
from torchsal.rules.sal.calibrated.allowance import Allowance, take_training_cost
from torchsal.rules.sal.calibrated.schedule import CHECK_EVERY, Candidates, Schedule
from torchsal.rules.sal.local.driver import needs_early_phase
from torchsal.rules.sal.spike_timing import SpikeTimingRule

#: The default of ``every``, without and with following.
USUAL_EVERY = {False: 50, True: 200}


class Scheduling(SpikeTimingRule):
    """The part of ``SAL`` that decides which layers are due. ``SAL`` describes the options.

    A layer under the calibrated rule on ideal hardware is due when its gap has grown, or sooner if
    the time budget allows, unless the user has given ``every`` or ``steps``. Any other layer is due
    at fixed intervals. Either way, a frozen layer that has been aligned is left alone, unless the
    user has given ``every``.
    """

    steps: int | None
    tolerance: float
    skip_unused: bool
    # A rule that an earlier release has pickled lacks some of these.
    follow = _is_adaptive = _has_own_every = False
    local: bool | None = None
    time_budget = 0.0
    #: Whether the phase that is due next should have only one update.
    _is_brief = False
    #: How many times as long as usual each layer's update is, if the time budget has decided that.
    _lengths: Mapping[str, int] | None = None

    def scheduled(self, stepped: Mapping[str, int]) -> list[str]:
        regular = list(super().scheduled(stepped))
        if not self._adapts():
            return regular if self._repeats() else frozen.unsettled(self, regular)
        checked = {k: at for k, at in stepped.items() if not self.steps_of(at) % CHECK_EVERY}
        # This is taken on every step, so that a check never sees a product from before a resume.
        costs = {name: take_training_cost(self.layers[name]) for name in stepped}
        if not checked:
            return []
        training = CHECK_EVERY * sum(costs[name] for name in checked if self._is_budgeted(name))
        checked = {name: checked[name] for name in frozen.unsettled(self, checked)}
        marked = self._marked({k: at for k, at in checked.items() if self.steps_of(at)})
        used = self._used_layers() if self.optimizer_steps else self.layers
        due = [
            name
            for name, at in checked.items()
            if name in used and name not in marked and self.shard(name).feedback.numel()
            if name in regular or self._is_early(name, at)
        ]
        # A frozen layer that has had a phase and is no longer settled has been given other weights.
        due += [name for name in marked if frozen.is_frozen(self.layers[name])]
        moving = {name: each for name, each in marked.items() if name not in due}
        due = self.ranks.union(due + self._schedule().due(moving))
        if self.time_budget and not self.follow:
            self._lengths = self._spend_budget(training, due, moving)
            due += [name for name in self._lengths if name not in due]
        # A B that does not follow is less stale with one update now than with two later.
        self._is_brief = bool(due) and not self.follow
        return due

    def _spend_budget(self, training: int, due: list[str], moving: Candidates) -> dict[str, int]:
        """Add the budget's share of the training to the credit, and spend it on updates.

        Args:
            training: The multiply-adds of the optimizer steps since the last check.
            due: The layers that get an update anyway.
            moving: The trained layers whose phases the schedule decides.

        Returns:
            The length of each layer's update. All ranks take the first one's choice.
        """
        credit = self.state.get("credit", 0.0) + self.time_budget * training
        moving = {name: each for name, each in moving.items() if self._is_budgeted(name)}
        gaps = self._schedule().expected_gaps(moving if credit > 0 else {})
        needed = list(filter(self._is_budgeted, due))
        choice = Allowance(self.tolerance, self.tau_ref).spend(credit, self.layers, gaps, needed)
        lengths, self.state["credit"] = self.ranks.first_value(choice)
        return lengths

    def _is_budgeted(self, name: str) -> bool:
        """Tell whether both costs of a layer are known, as they are for the kernels on a CPU."""
        layer = self.layers[name]
        on_cpu = layer.feedback.is_cpu and backend_name(self.backend) == "numba"
        return on_cpu and not self._runs_alone(layer)

    def _is_local(self, layer: ReciprocalLayer) -> bool:
        return not layer.substrate.is_ideal if self.local is None else self.local

    def _runs_alone(self, layer: ReciprocalLayer) -> bool:
        """Tell whether a layer is a chip of its own, whose phases come at fixed intervals."""
        return bool(self._is_local(layer) or layer.placement)

    def _is_early(self, name: str, position: int) -> bool:
        """Tell whether a layer gets one of the extra phases that first learn its step factors."""
        layer, steps = self.layers[name], self.steps_of(position)
        return self.follow and self._is_local(layer) and needs_early_phase(layer, steps, self.every)

    def _adapts(self) -> bool:
        """Tell whether the schedule is the rule's own. A user may also set the options later."""
        return self._is_adaptive and self.steps is None and not self._repeats()

    def _repeats(self) -> bool:
        """Tell whether the user has chosen ``every``, which then holds for frozen layers too."""
        return self._has_own_every or self.every != USUAL_EVERY[self.follow]

    def _schedule(self) -> Schedule:
        if self.follow:
            return Schedule(self.tolerance, rest=self.every, missed=self.variation)
        return Schedule(self.tolerance, rest=CHECK_EVERY, missed=1)

    def _marked(self, positions: Mapping[str, int]) -> Candidates:
        """Return those of these layers whose next phase the schedule decides."""
        marks = self.state.get("marks", {}) if self._adapts() else {}
        return {
            name: (self.shard(name), marks[at], self.steps_of(at))
            for name, at in positions.items()
            if at in marks and name in self.layers and not self._runs_alone(self.layers[name])
        }

    def _used_layers(self) -> Layers:
        """Leave out the layers that send no errors, as far as this process can tell by itself."""
        if not self.skip_unused or self.ranks.count > 1:
            return self.layers
        return {k: x for k, x in self.layers.items() if x.sends_errors is not False} or self.layers
