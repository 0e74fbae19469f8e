"""Spike-based alignment learning, calibrated so that it needs no tuning."""

import math
import time
from collections.abc import Mapping
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.checks import in_range, positive, whole_number
from torchsal.neuron import PSP, RectPSP, TriangularWindow, Window, values_of
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target
from torchsal.rules.core.base import Layers
from torchsal.rules.core.optimizer_hook import Optimizers
from torchsal.rules.core.weights import check_feedback, fastest_factor, varied
from torchsal.rules.sal.batches import batches_of, require_room
from torchsal.rules.sal.budget import (
    ADAPTIVE_UPDATE_REFRACTORY_TIMES,
    AdaptiveBudget,
    Budget,
    FixedBudget,
    SplitBudget,
)
from torchsal.rules.sal.following import Follower
from torchsal.rules.sal.local.layers import run_locally
from torchsal.rules.sal.paper import PaperSAL
from torchsal.rules.sal.phase import Phase
from torchsal.rules.sal.schedule import LOOK_EVERY, Candidates, Schedule, aimed_at, mark_of
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.rules.sal.tiling import Shape, Tiling
from torchsal.seeds import derive_seed

_TilingKey = tuple[torch.device, tuple[Shape, ...]]

_GAIN, _GAIN_RECOVERY = 5.0, 1.02
# A synapse that closes more than twice its gap in an update swings ever wider.
_MOST_OVERSHOOT = 1.8
_MOST_PARTS, _TILINGS_KEPT = 16, 2
# The defaults of every and tolerance. A B that follows keeps its gap, so it pays to close it early.
_PURE, _FOLLOWING = (50, 15.0), (200, 5.0)


class SAL(SpikeTimingRule):
    """Learn B ≈ W from the spike times of noisy neurons, in any reciprocal layer.

    Each layer's inputs and outputs become two populations that reach each other through g·W and
    g·B. With S the spikes and x their traces under the window::

        ΔB[o, i] ∝ Σ_t [ S_o(t) · x_i(t) − S_i(t) · x_o(t) ]

    Neuron, rule and fixed point are those of Gierlich et al. (arXiv:2503.02642). The gain g, the
    biases, the step size and the budget are found automatically. :meth:`paper` gives the paper's
    own protocol. A layer on a substrate learns as in :func:`align_device`, from its rates and
    sensor readings alone.

    Args:
        follow: between phases, B also takes each step that the optimizer gives W. This is the one
            way in which W reaches B other than through spikes.
        every: without it and ``steps``, a layer gets a phase when its gap has grown. Otherwise,
            and on a substrate, it is by default 50, or 200 with ``follow``.
        steps: the simulated steps of one phase, for each layer. By default they follow the
            layer's size and its remaining gap.
        tolerance: without ``steps``, a layer gets extra updates while the angle that its spikes
            suggest is above this many degrees. By default 15, or 5 with ``follow``.
        gain: g times the largest singular value of what is simulated together. On a substrate,
            where nothing can read W, it must be left as it is.
        skip_unused: spend nothing on a layer whose B no gradient passes through (usually the
            first), unless that holds for every attached layer.
        variation: the spread of a fixed factor, of mean 1, on each synapse's update.
        backend: "numba" or "torch". By default, numba on a CPU.

    Attributes:
        steps_spent: the simulated steps of the latest phase, by layer.
    """

    paper = PaperSAL
    follow = _is_adaptive = _is_brief = False

    def __init__(
        self,
        *,
        follow: bool = False,
        every: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        tau_ref: int = 2,
        psp: PSP = RectPSP(),
        window: Window = TriangularWindow(),
        gain: float = _GAIN,
        skip_unused: bool = True,
        variation: float = 0.0,
        seed: int | None = None,
        backend: str | None = None,
        distributed: bool = True,
    ) -> None:
        if not isinstance(follow, bool):
            raise ValueError(f"follow must be True or False, but is {follow!r}.")
        self.follow, self._is_adaptive = follow, every is None and steps is None
        usual_every, usual_tolerance = _FOLLOWING if follow else _PURE
        every = usual_every if every is None else every
        tolerance = usual_tolerance if tolerance is None else tolerance
        self.steps = None if steps is None else whole_number("steps", steps, minimum=1)
        self.tolerance = in_range("tolerance", tolerance, 0, 90)
        self.gain = positive("gain", gain)
        self.skip_unused = skip_unused
        self.steps_spent: dict[str, int] = {}
        self._tilings: dict[_TilingKey, Tiling] = {}
        super().__init__(
            tau_ref=tau_ref,
            psp=psp,
            window=window,
            backend=backend,
            variation=variation,
            every=every,
            seed=seed,
            distributed=distributed,
        )
        self._follower = Follower(self.variation)

    @property
    def caveat(self) -> str:
        return "SAL(follow=True): B also takes the optimizer's steps" if self.follow else ""

    def before_optimizer_step(self) -> None:
        if self.follow:
            started = time.perf_counter()
            busy = self._busy_layers()
            self._follower.remember([x for x in self.due_layers(self.layers) if x[1] in busy])
            self.seconds += time.perf_counter() - started

    def after_optimizer_step(self) -> None:
        if self.follow:
            started = time.perf_counter()
            self._follower.follow(self.due_layers(self.layers), self.seed, self.steps_of)
            self.seconds += time.perf_counter() - started

    def scheduled(self, stepped: Mapping[str, int]) -> list[str]:
        regular = super().scheduled(stepped)
        if not self._adapts():
            return regular
        looking = {k: at for k, at in stepped.items() if not self.steps_of(at) % LOOK_EVERY}
        if not looking:
            return []
        started = time.perf_counter()
        candidates = self._marked({k: at for k, at in looking.items() if self.steps_of(at)})
        busy = self._busy_layers() if self.optimizer_steps else self.layers
        due = [name for name in regular if name not in candidates and name in busy]
        due = self.ranks.first_value(due + self._schedule().due(candidates))
        # A B that does not follow is less stale with one update now than with two later.
        self._is_brief = bool(due) and not self.follow
        self.seconds += time.perf_counter() - started
        return due

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        if self.follow and optimizer is None:
            raise ValueError(
                "SAL(follow=True) follows an optimizer's steps, so it needs one. Call "
                "rule.attach(model, optimizer), and schedule phases by every=, not by epochs."
            )
        return super().attach(target, optimizer)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"follow": self.follow}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if state_dict.get("follow") and not self.follow:
            self.warn_once(
                "followed",
                "This state was saved by SAL(follow=True), so B has not been learned from spikes "
                "alone. Pass follow=True to go on as before.",
            )

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"(follow={self.follow}, ", 1)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        positions = {name: position for position, name in enumerate(layers)}
        feedbacks: dict[str, Tensor] = {}
        spent = dict.fromkeys(layers, 0)
        # Any set of layers may be due together, so those of the last few sets are kept.
        tilings = dict(list(self._tilings.items())[-_TILINGS_KEPT * len(layers) :])
        for batch in progress.each(batches_of(self._needing_spikes(layers))):
            self._require_room(batch)
            members, places = list(batch.values()), [positions[name] for name in batch]
            key = members[0].feedback.device, tuple(each.matrix_shape for each in members)
            tiling = tilings[key] = tilings.pop(key) if key in tilings else Tiling(key[1], key[0])
            run = self._run_locally if members[0].placement else self._run
            for name, (feedback, steps) in zip(batch, run(batch, places, tiling), strict=True):
                feedbacks[name], spent[name] = feedback, steps
        self._tilings, self.steps_spent, self._is_brief = tilings, spent, False
        return feedbacks

    def _run(self, batch: Layers, places: list[int], tiling: Tiling) -> list[tuple[Tensor, int]]:
        members = list(batch.values())
        back_offs = self.state.get("back_off", {})  # A layer has an entry from its first phase on.
        expected = self._schedule().expected_gaps(
            self._marked(dict(zip(batch, places, strict=True)))
        )
        expected = self.ranks.first_value(expected)
        try:
            outcome = self._phase(tiling, places, back_offs).run(
                [layer.present_weight() for layer in members],
                [layer.feedback for layer in members],
                np.minimum([back_offs.get(at, 1.0) * _GAIN_RECOVERY for at in places], 1),
                np.array([expected.get(name, np.inf) for name in batch]),
                self._plasticity(members, places),
            )
        except FloatingPointError:
            check_feedback(batch)
            raise
        self.state["back_off"] = back_offs | dict(
            zip(places, outcome.back_off.tolist(), strict=True)
        )
        if self._adapts():
            self.state["marks"] = self.state.get("marks", {}) | {
                at: mark_of(layer, self.steps_of(at), gap)
                for at, layer, gap in zip(places, members, outcome.gap.tolist(), strict=True)
            }
        for name in compress(batch, outcome.stuck):
            self.warn_once(
                "activity",
                f"The neurons of layer {name!r} were silent or saturated for a whole phase, which "
                "was thrown away. SAL lowers the gain by itself; if the angle does not fall, pass "
                "a smaller gain.",
            )
        return list(zip(outcome.feedbacks, outcome.steps.tolist(), strict=True))

    def _require_room(self, batch: Layers) -> None:
        tau, is_placed = self.tau_ref, any(layer.placement for layer in batch.values())
        steps = self.steps or ADAPTIVE_UPDATE_REFRACTORY_TIMES * tau * (32 if is_placed else 1)
        memory = max(tau, *(len(values_of(shape, tau)) for shape in (self.psp, self.window)))
        require_room(batch, steps, memory, tau, self.backend)

    def _adapts(self) -> bool:
        """``every`` and ``steps`` may also be set later."""
        usual_every, _ = _FOLLOWING if self.follow else _PURE
        return self._is_adaptive and self.steps is None and self.every == usual_every

    def _schedule(self) -> Schedule:
        if self.follow:
            return Schedule(self.tolerance, rest=self.every, missed=self.variation)
        return Schedule(self.tolerance, rest=LOOK_EVERY, missed=1)

    def _marked(self, positions: Mapping[str, int]) -> Candidates:
        marks = self.state.get("marks", {}) if self._adapts() else {}
        return {
            name: (self.layers[name], marks[at], self.steps_of(at))
            for name, at in positions.items()
            if at in marks and name in self.layers and not self.layers[name].placement
        }

    def _busy_layers(self) -> Layers:
        """Without those that this process alone can tell to be unused."""
        if not self.skip_unused or self.ranks.count > 1:
            return self.layers
        return {k: x for k, x in self.layers.items() if x.sends_errors is not False} or self.layers

    def _run_locally(
        self, batch: Layers, places: list[int], tiling: Tiling
    ) -> list[tuple[Tensor, int]]:
        ((name, layer),), (position,) = batch.items(), places
        check_feedback(batch)
        if self.gain != _GAIN:
            raise ValueError(
                f"SAL cannot honour gain={self.gain:g} for layer {name!r}: on a substrate it finds "
                "the gain from spikes. Leave gain out."
            )
        states = self.state.get("local", {})
        outcome = run_locally(
            self,
            name,
            layer,
            tiling,
            states.get(position),
            steps=self.steps,
            tolerance=self.tolerance,
            seed=derive_seed(self.seed, self.phases_of(position), position),
            vary=partial(varied, variation=self.variation, seed=self.seed, position=position),
        )
        # Each run builds on the last, so ranks cannot share the steps. The first has the last word.
        feedback = self.ranks.first_tensor(outcome.feedback)
        self.state["local"] = states | {position: outcome.state}
        if outcome.complaint:
            self.warn_once("substrate", outcome.complaint)
        return [(feedback, outcome.steps)]

    def _needing_spikes(self, layers: Layers) -> Layers:
        layers = {name: layer for name, layer in layers.items() if layer.feedback.numel()}
        if self.skip_unused:
            idle = [name for name, layer in layers.items() if layer.sends_errors is False]
            unused = self.ranks.common(idle)
            layers = {name: layer for name, layer in layers.items() if name not in unused} or layers
        return {name: layer for name, layer in layers.items() if name in self.due}

    def _phase(self, tiling: Tiling, places: list[int], seen: dict[int, float]) -> Phase:
        budget: Budget
        if self.steps is None:
            is_new = np.array([place not in seen for place in places])
            aim = aimed_at(self.tolerance, tiling.sizes) if self._adapts() else self.tolerance
            budget = AdaptiveBudget(aim, is_new, 1 if self._is_brief else 2, self.tau_ref)
        else:
            budget = FixedBudget(self.steps, tiling.rounds, self.tau_ref)
        largest_share = _MOST_OVERSHOOT / fastest_factor(self.variation, int(tiling.sizes.max()))
        return Phase(
            tiling=tiling,
            budget=SplitBudget(budget, min(math.ceil(1 / largest_share), _MOST_PARTS)),
            largest_share=largest_share,
            gain=self.gain,
            tau_ref=self.tau_ref,
            psp=self.psp,
            window=self.window,
            backend=self.backend,
            seed=derive_seed(self.seed, self.phases_of(places[0]), places[0]),
            ranks=self.ranks,
        )

    def _plasticity(self, members: list[ReciprocalLayer], places: list[int]) -> list[Tensor] | None:
        if not self.variation:
            return None
        ones = [torch.ones_like(layer.feedback, dtype=torch.float32) for layer in members]
        return [
            varied(one, self.variation, self.seed, at) for one, at in zip(ones, places, strict=True)
        ]


def align(target: Target, steps: int = 320_000, **options: Any) -> None:
    """Move every B of ``target`` toward the present W, by one phase of :class:`SAL`.

    ``options`` go to :class:`SAL`. Rules that are attached to the layers stay attached.
    """
    if options.get("follow"):
        raise ValueError("align runs one phase, with no optimizer to follow. Leave follow out.")
    SAL(steps=steps, **{"skip_unused": False, **options}).run_once(target)
