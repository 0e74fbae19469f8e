"""Spike-based alignment learning, calibrated so that it needs no tuning."""

import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchsal.checks import in_range, positive, whole_number
from torchsal.engine.memory import require_memory
from torchsal.neuron import PSP, RectPSP, TriangularWindow, Window
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Target
from torchsal.rules.core.base import Layers
from torchsal.rules.core.optimizer_hook import Optimizers
from torchsal.rules.core.weights import check_feedback, fastest_factor, varied
from torchsal.rules.sal.budget import AdaptiveBudget, Budget, FixedBudget, SplitBudget
from torchsal.rules.sal.following import Follower
from torchsal.rules.sal.local.layers import run_locally
from torchsal.rules.sal.paper import PaperSAL
from torchsal.rules.sal.phase import Phase
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.rules.sal.tiling import Shape, Tiling
from torchsal.seeds import derive_seed

_TilingKey = tuple[torch.device, tuple[Shape, ...]]

# Layers are simulated together up to this many synapses, which bounds the scratch memory.
_BATCH_SYNAPSES = 2**21
_BYTES_PER_SYNAPSE, _BYTES_PER_LOCAL_SYNAPSE = 64, 256
_GAIN, _GAIN_RECOVERY = 5.0, 1.02
# A synapse that closes more than twice its gap in an update swings ever wider.
_MOST_OVERSHOOT = 1.8
_MOST_PARTS = 16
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
        every: by default 50, or 200 with ``follow``.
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
    follow = False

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
        self.follow = follow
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
            self._follower.remember(self.due_layers(self.layers))
            self.seconds += time.perf_counter() - started

    def after_optimizer_step(self) -> None:
        if self.follow:
            started = time.perf_counter()
            self._follower.follow(self.due_layers(self.layers), self.seed, self.steps_of)
            self.seconds += time.perf_counter() - started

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
        due = self._needing_spikes(layers)
        check_feedback(due)
        positions = {name: position for position, name in enumerate(layers)}
        # A layer has an entry from its first phase on.
        back_offs: dict[int, float] = dict(self.state.get("back_off", {}))
        feedbacks: dict[str, Tensor] = {}
        spent = dict.fromkeys(layers, 0)
        tilings: dict[_TilingKey, Tiling] = {}
        key: _TilingKey
        for name, layer in due.items():
            if layer.placement:
                key = layer.feedback.device, (layer.matrix_shape,)
                tiling = tilings[key] = self._tilings.get(key) or Tiling(key[1], key[0])
                feedbacks[name], spent[name] = self._run_locally(
                    name, layer, positions[name], tiling
                )
        for batch in _batches({name: layer for name, layer in due.items() if not layer.placement}):
            members, places = list(batch.values()), [positions[name] for name in batch]
            key = members[0].feedback.device, tuple(each.matrix_shape for each in members)
            tiling = tilings[key] = self._tilings.get(key) or Tiling(key[1], key[0])
            recovered = [min(back_offs.get(place, 1.0) * _GAIN_RECOVERY, 1.0) for place in places]
            outcome = self._phase(tiling, places, back_offs).run(
                [layer.present_weight() for layer in members],
                [layer.feedback for layer in members],
                torch.tensor(recovered, dtype=torch.float64, device="cpu"),
                self._plasticity(members, places),
            )
            feedbacks.update(zip(batch, outcome.feedbacks, strict=True))
            back_offs.update(zip(places, outcome.back_off.tolist(), strict=True))
            spent.update(zip(batch, outcome.steps.long().tolist(), strict=True))
            for name, stuck in zip(batch, outcome.stuck.tolist(), strict=True):
                if stuck:
                    self.warn_once(
                        "activity",
                        f"The neurons of layer {name!r} were silent or saturated for a whole "
                        "phase, which was thrown away. SAL lowers the gain by itself; if the "
                        "angle does not fall, pass a smaller gain.",
                    )
        is_partial = len(self.due) < len(layers)  # The other layers' optimizer has its turn next.
        self._tilings = self._tilings | tilings if is_partial else tilings
        self.state["back_off"], self.steps_spent = back_offs, spent
        return feedbacks

    def _run_locally(
        self, name: str, layer: ReciprocalLayer, position: int, tiling: Tiling
    ) -> tuple[Tensor, int]:
        if self.gain != _GAIN:
            raise ValueError(
                f"SAL cannot honour gain={self.gain:g} for layer {name!r}: on a substrate it finds "
                "the gain from spikes. Leave gain out."
            )
        _require_memory(name, layer, _BYTES_PER_LOCAL_SYNAPSE)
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
        return feedback, outcome.steps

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
            is_new = torch.tensor([place not in seen for place in places], device="cpu")
            budget = AdaptiveBudget(self.tolerance, is_new, self.tau_ref)
        else:
            budget = FixedBudget(self.steps, tiling.rounds, self.tau_ref)
        largest_share = _MOST_OVERSHOOT / fastest_factor(self.variation, max(tiling.sizes))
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


def _require_memory(name: str, layer: ReciprocalLayer, bytes_per_synapse: int) -> None:
    require_memory(
        layer.feedback.numel() * bytes_per_synapse,
        layer.feedback.device,
        f"Aligning layer {name!r}",
        "Attach SAL to the other layers only.",
    )


def _batches(layers: Layers) -> list[dict[str, ReciprocalLayer]]:
    batches: list[dict[str, ReciprocalLayer]] = []
    device, synapses = None, math.inf
    for name, layer in layers.items():
        size = layer.feedback.numel()
        _require_memory(name, layer, _BYTES_PER_SYNAPSE)
        if layer.feedback.device != device or synapses + size > _BATCH_SYNAPSES:
            batches.append({})
            device, synapses = layer.feedback.device, 0
        batches[-1][name] = layer
        synapses += size
    return batches


def align(target: Target, steps: int = 320_000, **options: Any) -> None:
    """Move every B of ``target`` toward the present W, by one phase of :class:`SAL`.

    ``options`` go to :class:`SAL`. Rules that are attached to the layers stay attached.
    """
    if options.get("follow"):
        raise ValueError("align runs one phase, with no optimizer to follow. Leave follow out.")
    SAL(steps=steps, **{"skip_unused": False, **options}).run_once(target)
