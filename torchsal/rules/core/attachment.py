"""A rule's ties to a model, and what is said if the model is trained while the rule is idle."""

import weakref
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchsal.nn.conversion.survey import added_since_convert, few_of, listing
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import (
    Layers,
    Target,
    every_layer,
    remove_rule_hooks,
    roots_of,
    without_data,
)
from torchsal.nn.layers.shard import shard_of
from torchsal.nn.routing.usage import share_warnings
from torchsal.rules.core.listener import StepListener, parameters_of
from torchsal.rules.core.weights import widened, write_feedback
from torchsal.step_hooks import Stage, on_steps, uncompiled

#: Takes a topic and a message, and says each topic once.
Warn = Callable[[str, str], None]

_NO_OPTIMIZER = (
    "{rule} was attached without an optimizer, and the model is being trained while no phase has "
    "run, so B has learned nothing. Call rule.attach(model, optimizer), or call rule.step()."
)
_NO_STEPS = (
    "The model is being trained, but {rule} hears of no optimizer step, so B is not learning. "
    "Change W through the step() of a torch optimizer that holds it, or call rule.step() yourself."
)
# So many backward passes may be accumulated before it is worth reading W.
_PATIENCE = 50
#: The claims on copied layers whose rule was left behind, as an ordered set.
_orphans: "weakref.WeakKeyDictionary[Claim, None]" = weakref.WeakKeyDictionary()


class Attachment:
    """Everything that ``Rule.attach`` installs, and ``Rule.remove`` takes away again.

    A copy ties the copied rule to the copied layers. It holds neither the model nor an optimizer.
    Without a listener, phases run only by hand.
    """

    def __init__(
        self,
        rule: Any,
        layers: Layers,
        listener: StepListener | None,
        model_watch: "ModelWatch | None",
    ) -> None:
        self._rule, self._listener, self._model_watch = rule, listener, model_watch
        # A copy after every step stands for W at all times, also if W moves within a step.
        copies = rule.copies_weight * (2 if listener and rule.every == 1 else 1)
        self._claims = [Claim(name, layer, rule, copies) for name, layer in layers.items()]
        share_warnings(layers.values())
        is_watched = rule.needs_phases and copies < 2 and (listener or not rule.phases)
        self._connect(self._weights() if is_watched else [])

    def stepped(self) -> None:
        """Note that the rule has heard of an optimizer's step."""
        self._step_watch.stepped()
        if self._model_watch:
            self._model_watch.check()

    def phase_by_hand(self) -> None:
        """Note that the user runs phases, and so needs no reminder that none run."""
        self._step_watch.remove()
        if self._model_watch:
            self._model_watch.check()

    def joins_step(self, name: str) -> bool:
        """Add a layer to the step that is under way, if there is one and it holds that layer."""
        return self._listener is not None and self._listener.joins_step(name)

    def remove(self) -> None:
        self._step_watch.remove()
        if self._listener:
            self._listener.remove()
        for claim in self._claims:
            claim.release()

    def _weights(self) -> list[Tensor]:
        """Return one parameter of each layer, and of each optimizer that holds none of them."""
        trainers = self._listener.trainers if self._listener else []
        own = [each for layer in self._rule.layers.values() for each in layer.sources()[:1]]
        return own + [each for trainer in trainers for each in trainer.witnesses()]

    def _connect(self, watched: list[Tensor]) -> None:
        rule, message = self._rule, _NO_STEPS if self._listener else _NO_OPTIMIZER
        alarm = partial(rule.warn_once, "no steps", message.format(rule=type(rule).__name__))
        self._step_watch = StepWatch(watched, alarm)
        if self._listener:
            self._listener.listen()

    def __getstate__(self) -> tuple[Any, ...]:
        # The layers may be only half built when this is restored, so they are read now.
        watched = self._weights() if self._step_watch.handles else []
        return self._rule, self._listener, [x for x in self._claims if x.rule], watched

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._rule, self._listener, self._claims, watched = state
        self._model_watch = None
        for claim in self._claims:
            claim.belong_to(self._rule)
        self._connect(watched)


class Claim:
    """What a layer knows of its rule, as its ``watcher``.

    A layer has only one rule, since two would undo each other's work. Its claim keeps that rule
    alive. A copy of the layer gets the claim without the rule, unless the rule is copied along.
    Such an *orphan* would train with a fixed B, so an optimizer's step on it is refused. Only
    backpropagation goes on in a copy, since it has no state to lose.

    ``copies_weight`` is 1 if B equals W after each phase, 2 if it always does, and otherwise 0.
    """

    def __init__(self, name: str, layer: ReciprocalLayer, rule: Any, copies_weight: int) -> None:
        if earlier := getattr(layer, "watcher", None):
            earlier.release()
        self.name, self.layer, self.rule = name, weakref.ref(layer), rule
        #: The name of the rule that a copy would miss, if a fixed B is not what the rule means.
        self.missed = type(rule).__name__ if rule.needs_phases else ""
        self.goes_on = copies_weight == 2
        self._watch: StepWatch | None = None
        layer.watcher, layer.copies_weight = self, copies_weight

    @property
    def caveat(self) -> str:
        """The rule's note for a reader of its results."""
        return self.rule.caveat if self.rule else ""

    def changed(self, layer: ReciprocalLayer) -> None:
        """Called by the layer at its first product, and when B comes to stand for another W."""
        if self.rule:
            self.rule.admit(self.layer())

    def revert(self, layers: Collection[nn.Module]) -> None:
        """Called by ``torchsal.revert``, before these layers lose their B."""
        if self.rule:
            self.rule._give_up(layers)
        self.release()

    def belong_to(self, rule: Any) -> None:
        """Stop being an orphan."""
        self.rule = rule
        _orphans.pop(self, None)
        if self._watch:
            self._watch.remove()
        self._watch = None

    def release(self) -> None:
        """Leave nothing of the rule on the layer."""
        self.belong_to(None)
        if (layer := self.layer()) is not None and layer.watcher is self:
            layer.watcher, layer.copies_weight = None, 0

    def __getstate__(self) -> dict[str, Any]:
        layer = self.layer()
        weights = layer.sources()[:1] if layer and self.missed and not self.goes_on else []
        fields = {"name": self.name, "missed": self.missed, "goes_on": self.goes_on}
        return fields | {"layer": layer, "weights": weights}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The layer may be only half built, so it is not read. A copied rule calls belong_to later.
        self.name, self.missed, self.goes_on = state["name"], state["missed"], state["goes_on"]
        self.layer, self.rule, self._watch = weakref.ref(state["layer"]), None, None
        if self.missed:
            on_steps(Stage.COPIES, before=_refuse_orphans, after=_copy_weights_of_orphans)
            _orphans[self] = None
            self._watch = StepWatch(state["weights"], self.refuse_training)

    def refuse_training(self) -> None:
        """Raise the error for an orphan that is being trained."""
        raise ValueError(
            f"Layer {self.name!r} is being trained, but it was copied or loaded without its rule "
            f"{self.missed}, so its B would stay fixed. Attach a rule to the copy, or copy the "
            "model and its rule in one call. To train with a fixed B, call "
            "torchsal.remove_rules(model) first."
        )


def _orphans_in(optimizer: Optimizer) -> list[tuple[Claim, ReciprocalLayer]]:
    """Return the orphans whose W this optimizer trains, without tables that no product uses."""
    if not _orphans:
        return []
    trained = {id(each) for each in parameters_of(optimizer) if each.requires_grad}
    return [
        (claim, layer)
        for claim in list(_orphans)
        if (layer := claim.layer()) is not None and layer.watcher is claim
        if not trained.isdisjoint(map(id, layer.sources()))
    ]


@uncompiled
def _refuse_orphans(optimizer: Optimizer, *_: Any) -> None:
    for claim, layer in _orphans_in(optimizer):
        if not claim.goes_on and layer.is_synapse is not False:
            claim.refuse_training()


@uncompiled
@torch.no_grad()
def _copy_weights_of_orphans(optimizer: Optimizer) -> None:
    own = {
        str(number): shard_of(layer)
        for number, (claim, layer) in enumerate(_orphans_in(optimizer))
        if claim.goes_on and layer.is_synapse is not False
    }
    write_feedback(own, {name: layer.present_weight() for name, layer in own.items()})


def rule_of(layer: nn.Module) -> Any:
    """Return the rule that is attached to a layer, or ``None``."""
    claim = getattr(layer, "watcher", None)
    return claim.rule if claim else None


def require_free(layers: Mapping[str, nn.Module], rule: object) -> None:
    """Raise a ValueError if one of the layers belongs to another rule than this one."""
    for name, layer in layers.items():
        if (other := rule_of(layer)) not in (None, rule):
            raise ValueError(
                f"Layer {name!r} already learns by {type(other).__name__}, and can have only "
                "one rule. Call that rule's remove() or torchsal.remove_rules(model) first, "
                "or attach each rule to its own layers."
            )


def remove_rules(target: Target) -> None:
    """Remove every rule that is attached to a layer of ``target``. B keeps its values.

    Each rule is removed as a whole, as by its :meth:`~torchsal.Rule.remove`, so it also leaves any
    layers outside ``target``. A copy of a model loses what it has kept of the original's rule, and
    can then be trained with a fixed B. The original keeps its rule.

    Args:
        target: A model, a layer, or a list or dict of them.

    Example:
        >>> import torchsal
        >>> layer = torchsal.Reciprocal(3, 2)
        >>> rule = torchsal.BP().attach(layer)
        >>> torchsal.remove_rules(layer)
        >>> rule.layers
        {}
    """
    roots = [root for _, root in roots_of(target)]
    for layer in every_layer(roots).values():
        if rule := rule_of(layer):
            rule.remove()
        elif layer.watcher:
            layer.watcher.release()
    remove_rule_hooks(module for root in roots for module in root.modules())


class StepWatch:
    """Notices weights that keep changing although no optimizer step is reported.

    It counts each weight's backward passes since the last step, and after every ``_PATIENCE`` of
    them compares the weight's norm with the one that it saw first.
    """

    def __init__(self, weights: Iterable[Tensor], alarm: Callable[[], None]) -> None:
        self._alarm = alarm
        self._passes: dict[int, int] = {}
        self._norms: dict[int, float] = {}
        hook = partial(_passed, weakref.ref(self))
        self.handles = [
            each.register_post_accumulate_grad_hook(hook) for each in weights if each.requires_grad
        ]

    def stepped(self) -> None:
        self._passes, self._norms = {}, {}

    def passed(self, weight: Tensor) -> None:
        passes = self._passes[id(weight)] = self._passes.get(id(weight), 0) + 1
        if passes % _PATIENCE == 0 and not weight.is_meta:
            # While gradients are only accumulated, W stands still.
            norm = float(torch.linalg.vector_norm(widened(weight.detach()), 1))
            if self._norms.setdefault(id(weight), norm) != norm:
                self._alarm()

    def remove(self) -> None:
        for handle in self.handles:
            handle.remove()
        self.handles = []


def _passed(watch: "weakref.ref[StepWatch]", weight: Tensor) -> None:
    if (alive := watch()) is not None:
        alive.passed(weight)


class ModelWatch:
    """Names the layers that were put into a model after ``convert``, or after ``attach``."""

    def __init__(self, model: nn.Module, warn: Warn) -> None:
        self._model, self._warn = weakref.ref(model), warn
        self._known = weakref.WeakSet(every_layer(model).values())
        self._modules: list[weakref.ref[nn.Module]] = []

    def check(self) -> None:
        model = self._model()
        if model is None or self._modules == (now := list(map(weakref.ref, model.modules()))):
            return
        layers = without_data(every_layer(model))
        if stock := added_since_convert(model):
            message = (
                f"These modules were added after convert, and stay on backpropagation:"
                f"{listing(stock)}\nCall torchsal.convert(model) again and then attach the rule "
                "again, or pass them to convert as exclude= to accept that."
            )
            if any(layer.is_strict for layer in layers.values()):
                raise ValueError(message)
            self._warn(f"added {[site.path for site in stock]}", message)
        self._modules = now
        if new := [name for name, x in layers.items() if x not in self._known and not x.watcher]:
            self._warn(
                f"no rule {new}",
                f"The layers {few_of(new)} were added after attach, so no rule learns their B. "
                "Attach the rule again.",
            )
