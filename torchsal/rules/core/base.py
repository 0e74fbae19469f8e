"""The base class of all rules."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsal import progress
from torchsal.checks import whole_number
from torchsal.nn.layers.bare import BareWeight
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers, Target, every_layer, require_layers, without_data
from torchsal.nn.layers.rule_hooks import remove_rule_hooks
from torchsal.nn.products import functional, second_order
from torchsal.rules.core import claims, weights
from torchsal.rules.core.attachment import Attachment
from torchsal.rules.core.optimizer_hook import Optimizers, checked_optimizers
from torchsal.rules.core.progress import Progress
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.core.watchdog import warn_of_uncalled
from torchsal.seeds import draw_seed


class Rule(Progress, ABC):
    """A rule learns the feedback weights B of the layers that it is attached to.

    A subclass implements :meth:`feedback`. What it must remember goes into ``self.state``, as
    tensors, numbers, lists and dicts, and is then part of the checkpoint.

    Args:
        every: with an optimizer, a phase runs on its first step and then every ``every`` steps.
        seed: for rules that draw noise. Without one, it is drawn from torch's generator.
        distributed: under torch.distributed, keep B equal on all ranks. Turn it off where each
            process trains a model of its own.

    Attributes:
        due: the names of those ``layers`` that the present step or phase is for.
        seconds: the wall time that this object has spent on B.
    """

    draws_noise: ClassVar[bool] = False
    #: Whether B changes by small steps, which a 16-bit float would round away.
    takes_small_steps: ClassVar[bool] = False
    #: Whether it matters if no phase ever runs.
    needs_phases: ClassVar[bool] = True
    #: Whether a phase may take long enough to show its progress.
    simulates: ClassVar[bool] = False
    #: Whether a phase makes B equal to W.
    copies_weight: ClassVar[bool] = False
    #: The fields of a substrate that the rule refuses. One that passes its updates through
    #: ``weights.as_taken`` honours ``update``, and one that makes none has nothing to honour.
    cannot_honour: ClassVar[tuple[str, ...]] = ("update",)

    due: Collection[str] = ()
    _next_phase: Collection[str] = ()
    _attachment: Attachment | None = None
    #: The name of the layer whose ``revert`` removed the rule, if that is how it was removed.
    _reverted: str | None = None
    #: The layers that all ranks take for data.
    _data: Collection[str] = ()

    def __init__(self, *, every: int = 1, seed: int | None = None, distributed: bool = True):
        self.every = whole_number("every", every, minimum=1)
        if seed is None:
            seed = draw_seed() if self.draws_noise else 0
        super().__init__(whole_number("seed", seed, minimum=0))
        self.distributed, self.seconds = distributed, 0.0
        self._warned: set[str] = set()

    @abstractmethod
    def feedback(self, layers: Layers) -> Mapping[str, Tensor]:
        """Run one phase and return the new B of each layer that changes. Do not write to B.

        Only those in ``self.due`` are taken, which with one optimizer are all.
        """

    def select(self, target: Target) -> dict[str, ReciprocalLayer]:
        """Choose the layers of ``target`` to attach to."""
        return require_layers(target)

    def start(self, layers: Layers) -> Mapping[str, Tensor]:
        """Return the Bs to begin with, if the first backward pass should follow the rule."""
        return {}

    def before_optimizer_step(self) -> None:
        """Called ahead of each step of an optimizer."""

    def after_optimizer_step(self) -> None:
        """Called after each step that took place, and before its phase if it has one."""

    def scheduled(self, stepped: Mapping[str, int]) -> list[str]:
        """Which of the layers that an optimizer has just stepped, with these positions, are due."""
        return [name for name, at in stepped.items() if self.steps_of(at) % self.every == 0]

    @property
    def caveat(self) -> str:
        """What a reader of this rule's results must be told."""
        return ""

    def attach(self, target: Target, optimizer: Optimizers = None) -> Self:
        """Attach to a model, a layer, or a list or dict of layers.

        Without an optimizer, phases run only on :meth:`step`. Attaching to the same layers again
        replaces the hook and keeps the progress. On other layers the rule starts afresh, unless
        its progress was loaded for them.
        """
        target = (
            target if isinstance(target, nn.Module | Mapping | str | Tensor) else _listed(target)
        )
        layers = self.select(target)
        weights.refuse_sharding(
            target.modules() if isinstance(target, nn.Module) else layers.values()
        )
        claims.require_free(layers, self)
        self._check_substrates(layers)
        # These seem to be data or share a B, but a product or a loaded state may call on them.
        spare = {
            name: layer
            for name, layer in every_layer(target).items()
            if name not in layers and (not layer.is_synapse or layer.leader)
            if claims.rule_of(layer) in (None, self)
        }
        optimizers = checked_optimizers(optimizer, layers | spare)
        before = dict(vars(self))
        try:
            layers, known = self._carry_progress_to(layers, spare)
            attachment = Attachment(self, target, spare, optimizers, by_hand=optimizer is None)
            self._agree_with_other_ranks(layers | spare)
            self._start(layers, list(layers)[known:])
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise
        self.remove()
        # On a copy of a model, the hooks of the original's rule would override this one.
        remove_rule_hooks(layer.home[0] for layer in (layers | spare).values())
        remove_rule_hooks([target] if isinstance(target, nn.Module) else [])
        self._attachment = attachment
        self._take(layers)
        attachment.connect()
        second_order.say_again()
        return self

    def step(self) -> None:
        """Run one phase. If it fails or is interrupted, B and the state stay as they were."""
        if not self.layers:
            cause = f", since layer {self._reverted!r} has been reverted" if self._reverted else ""
            raise RuntimeError(
                f"{type(self).__name__} is not attached{cause}. Call rule.attach(model) first."
            )
        known = len(self.layers)
        self._agree_on_synapses()
        due, self._next_phase = {*(self._next_phase or self.layers), *list(self.layers)[known:]}, ()
        if self._attachment:
            self._attachment.phase_runs()
        self._run_phase(self.layers, due)

    def run_once(self, target: Target) -> None:
        """Run one phase on ``target`` without attaching, whichever rule its layers have."""
        layers = self.select(target)
        self._agree_with_other_ranks(layers)
        self._run_phase(layers, layers)

    def remove(self) -> None:
        """Stop learning. B and the rule's state stay."""
        if self._attachment:
            self._attachment.remove()
        self._attachment, self.layers, self._reverted = None, {}, None

    def admit(self, layer: ReciprocalLayer) -> None:
        """A product has shown a weight to be a synapse, or has shown what its B stands for."""
        assert self._attachment
        name = next(
            k for k, each in (self._attachment.spare | self.layers).items() if each is layer
        )
        if name in self.layers or self.ranks.count == 1:  # Ranks take in a new one together.
            self._take_in(name, layer)
        # What W stands for has changed, which is no step.
        if name in self.layers and self._attachment.joins_step(name):
            self.due = [name]
            with torch.no_grad():
                self.before_optimizer_step()

    def due_layers(self, layers: Layers) -> list[tuple[int, str, ReciprocalLayer]]:
        """The position, name and layer of each that the present step or phase is for."""
        return [(at, name, layers[name]) for at, name in enumerate(layers) if name in self.due]

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Restore progress, before or after :meth:`attach`. The rule keeps its own options."""
        spare = self._attachment.spare if self._attachment else {}
        layers, known = self._restore(state_dict, spare)
        if layers:
            self._start(layers, list(layers)[known:])
            self._take(layers)
        self._made_on = None

    @property
    def ranks(self) -> Ranks:
        return Ranks.current() if self.distributed else Ranks()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(every={self.every}, layers={list(self.layers)})"

    def __getstate__(self) -> dict[str, Any]:
        description = self._attachment.describe() if self._attachment else None
        return vars(self) | {"_attachment": description, "_made_on": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _attachment=None)
        if any(map(claims.rule_of, self.layers.values())):
            return  # A shallow copy shares its layers, and the original goes on learning their B.
        if state["_attachment"]:
            self._attachment = Attachment.reconnect(self, state["_attachment"])
        elif self.layers and self.needs_phases:
            warnings.warn(
                f"This {type(self).__name__} was stored without its ties to the optimizer, so B "
                "will not learn. Call rule.attach(model, optimizer) again; its progress is kept.",
                stacklevel=2,
            )

    def _give_up(self, reverted: Collection[nn.Module]) -> None:
        """Let go of layers that are about to be reverted. If they were learning, stop entirely."""
        assert self._attachment
        spare = self._attachment.spare
        for name in [name for name, layer in spare.items() if layer in reverted]:
            claims.release(spare.pop(name), self)
        if lost := [name for name, layer in self.layers.items() if layer in reverted]:
            if len(lost) < len(self.layers):
                warnings.warn(
                    f"Reverting layer {lost[0]!r} removes {type(self).__name__} from all of its "
                    "layers. Attach the rule again, so that the others go on learning B.",
                    stacklevel=4,
                )
            self.remove()
            self._reverted = lost[0]

    @torch.no_grad()
    def _start(self, layers: Layers, names: Collection[str]) -> None:
        layers = weights.with_values(layers)
        if new := {name: layers[name] for name in names if name in layers}:
            weights.check_weights(new)
            self.due, state, self.state = list(new), self.state, dict(self.state)
            with weights.settled(layers):
                weights.write_feedback(new, self.start(layers))
            if self.phases:
                self.state = state

    @torch.no_grad()
    def _run_phase(self, layers: Layers, names: Collection[str]) -> None:
        started = time.perf_counter()
        present = weights.with_values(layers)
        if due := {name: layer for name, layer in self._synapses(present).items() if name in names}:
            weights.check_weights(due)
            self._check_substrates(due)
            self._warn_of_rounding(due)
            device = next(iter(due.values())).feedback.device
            self.due, before, self.state = list(due), self.state, dict(self.state)
            is_shown = self.simulates and not self.ranks.index
            shown = (
                progress.task(f"a phase of {type(self).__name__}") if is_shown else nullcontext()
            )
            try:
                with torch.autocast(device.type, enabled=False), weights.settled(due), shown:
                    feedbacks = self.feedback(present)
            except BaseException:
                self.state = before
                raise
            if self.takes_small_steps:
                feedbacks = {k: weights.as_stored(present[k], b) for k, b in feedbacks.items()}
            weights.write_feedback(due, feedbacks)
            for layer in due.values():
                if layer.placement:
                    layer.placement.count_phase()
        self._count_phase(layers, names)
        self.seconds += time.perf_counter() - started

    @torch.no_grad()
    def _agree_with_other_ranks(self, layers: Layers) -> None:
        ranks = self.ranks
        if ranks.count > 1:
            self.seed = ranks.first_value(self.seed)
            for layer in weights.with_values(layers).values():
                layer.feedback.copy_(ranks.first_tensor(layer.feedback))

    @torch.no_grad()
    def _before_step(self, names: Collection[str]) -> None:
        weights.require_reciprocal(self.layers)
        self.due = [name for name in self._synapses(self.layers) if name in names]
        self.before_optimizer_step()

    @torch.no_grad()
    def _after_step(self, names: Collection[str]) -> None:
        if not self.optimizer_steps:
            warn_of_uncalled(self.layers, self.warn_once)
        if self._made_on is None:
            self._take(self.layers)
        self.due = [name for name in self._synapses(self.layers) if name in names]
        self.after_optimizer_step()
        known = len(self.layers)
        stepped = {name: at for at, name in enumerate(self.layers) if name in names}
        self._next_phase = self.scheduled(stepped)
        if self._next_phase:
            self.step()
        self._count_step({*names, *list(self.layers)[known:]})

    def _take_in(self, name: str, layer: ReciprocalLayer) -> None:
        if name not in self.layers:
            self._welcome(len(self.layers), len(self.layers) + 1)
            self._take(self.layers | {name: layer})
        if not self.phases_of(list(self.layers).index(name)) and not functional.is_transforming():
            self._start(self.layers, [name])

    def _agree_on_synapses(self) -> None:
        """Each rank has seen the products of its own batches only."""
        spare = self._attachment.spare if self._attachment else {}
        unsure = {name: x for name, x in (self.layers | spare).items() if isinstance(x, BareWeight)}
        if self.ranks.count > 1 and unsure:
            self._data = self.ranks.common(
                [name for name, x in unsure.items() if x.is_synapse is False]
            )
            for name, layer in unsure.items():
                if name not in self._data and name not in self.layers:
                    self._take_in(name, layer)

    def _synapses(self, layers: Layers) -> Layers:
        if self.ranks.count == 1:
            return without_data(layers)
        return {name: layer for name, layer in layers.items() if name not in self._data} or layers

    def _check_substrates(self, layers: Layers) -> None:
        for layer in layers.values():
            if layer.placement:
                layer.substrate.refuse(self.cannot_honour, type(self).__name__, "use another rule")

    def _warn_of_rounding(self, layers: Layers) -> None:
        for name, layer in layers.items():
            if self.takes_small_steps and layer.feedback.element_size() < 4:
                self.warn_once(
                    "rounding",
                    f"Layer {name!r} stores B as {layer.feedback.dtype}, which rounds away small "
                    "updates. Keep the model in float32 and use torch.autocast.",
                )


def _listed(target: Any) -> Any:
    """A generator of layers is read more than once."""
    return list(target) if hasattr(target, "__iter__") else target
