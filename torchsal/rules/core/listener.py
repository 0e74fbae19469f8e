"""Hear the real steps of all optimizers, and tell a rule which of its layers each one is for."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from torch import Tensor
from torch.optim import Optimizer

from torchsal.nn.layers.finding import Layers
from torchsal.step_hooks import Stage, on_steps, uncompiled


class NotBuiltYet:
    """In place of an optimizer: follow whichever comes to train the layers."""


Optimizers: TypeAlias = Optimizer | Iterable[Optimizer] | NotBuiltYet | None

# An ordered set, since all ranks must run their rules in the same order.
_listeners: "weakref.WeakKeyDictionary[StepListener, None]" = weakref.WeakKeyDictionary()


def checked_optimizers(given: Optimizers, layers: Layers, spare: Layers) -> list[Optimizer]:
    """Return the optimizers that really step and train a layer, or all if the layers are frozen."""
    if given is None or isinstance(given, NotBuiltYet):
        return []
    found = dict.fromkeys(map(unwrapped, given if isinstance(given, list | tuple) else [given]))
    training = [optimizer for optimizer in found if trained_by(optimizer, {**layers, **spare})]
    if not training and not (found and all(layer.is_frozen for layer in layers.values())):
        raise ValueError(
            f"The optimizer holds none of the weights of {', '.join(layers)}. Pass the optimizer "
            "that was built from this model's parameters, freeze the layers that are not to be "
            "trained, or pass no optimizer and call rule.step()."
        )
    return training or list(found)


def unwrapped(optimizer: Any) -> Optimizer:
    """Return the torch optimizer inside the wrappers that Lightning and Accelerate hand out."""
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"Expected a torch optimizer, but got {type(optimizer).__name__}. "
            "Call rule.attach(model, optimizer)."
        )
    return optimizer


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """Return the parameters that an optimizer holds now."""
    return [each for group in optimizer.param_groups for each in group["params"]]


def trained_by(optimizer: Optimizer, layers: Layers) -> set[str]:
    """Return the names of the layers whose W this optimizer holds."""
    held = set(map(id, parameters_of(optimizer)))
    return {name for name, layer in layers.items() if not held.isdisjoint(map(id, layer.sources()))}


@dataclass(eq=False)
class Trainer:
    """An optimizer, known by what it holds, so that one that is rebuilt or copied is recognised.

    Attributes:
        layers: The names of the rule's layers that it holds.
        parameters: Its parameters, if it holds no such layer.
        has_stepped: Whether it has stepped in the present round of all trainers.
    """

    layers: set[str]
    parameters: list[Tensor]
    has_stepped: bool = False

    def witnesses(self) -> list[Tensor]:
        """Return the smallest of ``parameters`` that is trained, if there are any."""
        return sorted(self.parameters, key=lambda x: (not x.requires_grad, x.numel()))[:1]


class StepListener:
    """Calls a rule ahead of each optimizer step that concerns it, and after each that took place.

    A step is for the layers that its optimizer holds, whether or not the rule was given that
    optimizer. The layers that no optimizer holds, such as frozen ones, keep pace with the optimizer
    that steps most often.

    Args:
        rule: The rule, whose layers are set.
        optimizers: Those that are known to train the model. If there are none and all layers are
            frozen, any optimizer sets the pace.
    """

    def __init__(self, rule: Any, optimizers: list[Optimizer]) -> None:
        self._rule = rule
        self._hears_all = not optimizers and all(x.is_frozen for x in rule.layers.values())
        self._seen = weakref.WeakKeyDictionary({x: self._describe(x) for x in optimizers})
        self.trainers = list(self._seen.values())
        self._stepping: Optimizer | None = None
        self._names: set[str] = set()

    def listen(self) -> None:
        """Start to hear steps."""
        on_steps(Stage.RULES, before=_before_step, after=_after_step)
        _listeners[self] = None

    def remove(self) -> None:
        _listeners.pop(self, None)

    def joins_step(self, name: str) -> bool:
        """Add a layer to the step that is under way, if there is one and it holds that layer."""
        if self._stepping and trained_by(self._stepping, {name: self._rule.layers[name]}):
            self._names.add(name)
        return self._stepping is not None and name in self._names

    def enter(self, optimizer: Optimizer) -> None:
        if self._stepping is not None and _is_inside(optimizer, self._stepping):
            return
        if (trainer := self._recognise(optimizer)) is not None:
            self._stepping, self._names = optimizer, self._stepped_by(trainer)
            self._rule._before_step(self._names)

    def leave(self, optimizer: Optimizer) -> None:
        # A subclass that calls super().step() runs the hooks twice.
        if optimizer is not self._stepping:
            return
        self._stepping = None
        # GradScaler calls a fused optimizer even on overflow, and tells it through found_inf.
        if not getattr(optimizer, "found_inf", False):
            self._end_turn(self._seen[optimizer])
            self._rule._after_step(self._names)

    def __getstate__(self) -> dict[str, Any]:
        # One parameter identifies a copied optimizer, so a pickled rule does not hold the model.
        trainers = [replace(each, parameters=each.witnesses()) for each in self.trainers]
        return {"_rule": self._rule, "_hears_all": self._hears_all, "trainers": trainers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._seen, self._stepping, self._names = weakref.WeakKeyDictionary(), None, set()

    def _describe(self, optimizer: Optimizer) -> Trainer:
        layers = trained_by(optimizer, self._rule._roster.known)
        return Trainer(layers, [] if layers else parameters_of(optimizer))

    def _recognise(self, optimizer: Optimizer) -> Trainer | None:
        """Bring the optimizer's trainer up to date, or return None if it trains something else."""
        now, trainer = self._describe(optimizer), self._seen.get(optimizer)
        if trainer is None:
            # A new optimizer takes the place of the one that held the same weights.
            held = set(map(id, parameters_of(optimizer)))
            alike = [
                each
                for each in self.trainers
                if each.layers & now.layers or not held.isdisjoint(map(id, each.parameters))
            ]
            if not (alike or now.layers or self._hears_all):
                return None
            trainer = min(alike, key=lambda each: len(each.layers ^ now.layers), default=now)
            self._seen[optimizer] = trainer
            if not alike:
                self.trainers.append(trainer)
        trainer.layers, trainer.parameters = now.layers, now.parameters
        return trainer

    def _stepped_by(self, trainer: Trainer) -> set[str]:
        """Return the names of the layers that count this step."""
        records = self._rule.records
        unheld = set(records).difference(*(each.layers for each in self.trainers))
        if len(unheld) == len(records):
            return unheld if self._starts_round(trainer) else set()
        held = trainer.layers & records.keys()
        pace = max((records[name].steps for name in held), default=-1)
        return held | {name for name in unheld if records[name].steps <= pace}

    def _starts_round(self, trainer: Trainer) -> bool:
        """Optimizers that take turns make one step together, which ends when one steps again."""
        return trainer.has_stepped or not any(each.has_stepped for each in self.trainers)

    def _end_turn(self, trainer: Trainer) -> None:
        for each in self.trainers if trainer.has_stepped else ():
            each.has_stepped = False
        trainer.has_stepped = True


def _is_inside(inner: Optimizer, outer: Optimizer) -> bool:
    """Return whether ``outer`` holds ``inner``. If not, an exception has ended outer's step."""
    for held in outer.__dict__.values():
        if held is inner or (isinstance(held, list | tuple) and any(x is inner for x in held)):
            return True
    return False


@uncompiled
def _before_step(optimizer: Optimizer, *_: Any) -> None:
    for listener in list(_listeners):
        listener.enter(optimizer)


@uncompiled
def _after_step(optimizer: Optimizer) -> None:
    for listener in list(_listeners):
        listener.leave(optimizer)
