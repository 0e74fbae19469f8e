"""A rule's ties to a model and its optimizers: the claims, the hooks and the watches."""

import weakref
from collections.abc import Callable, Collection
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core import claims
from torchsal.rules.core.optimizer_hook import StepListener, trained_by
from torchsal.rules.core.watchdog import ModelWatch, StepWatch
from torchsal.rules.core.weights import require_reciprocal

StepHook = Callable[[Collection[str]], None]

_NO_OPTIMIZER = (
    "{rule} was attached without an optimizer, and the model is being trained while no phase has "
    "run, so B has learned nothing. Call rule.attach(model, optimizer), or call rule.step()."
)
_NO_STEPS = (
    "The model is being trained, but {rule} hears of no optimizer step, so B is not learning. "
    "Change W through the step() of a torch optimizer that holds it, or call rule.step() yourself."
)


class Attachment:
    """Building one changes nothing. :meth:`connect` does, and cannot fail.

    Attributes:
        spare: the layers that the rule has claimed without needing them so far.
    """

    def __init__(
        self,
        rule: Any,
        target: object,
        spare: dict[str, ReciprocalLayer],
        optimizers: list[Optimizer],
        by_hand: bool,
    ) -> None:
        self._rule, self.spare, self._by_hand = rule, spare, by_hand
        self._optimizers = weakref.WeakSet(optimizers)
        self._names: Collection[str] = ()
        self._listener: StepListener | None = None
        self._steps: StepWatch | None = None
        self._model = ModelWatch(target, rule.warn_once) if isinstance(target, nn.Module) else None
        if self._model:
            self._model.check()

    def joins_step(self, name: str) -> bool:
        """Count the layer in if its optimizer is in the middle of a step, as in a closure."""
        optimizer = self._listener.stepping if self._listener else None
        if optimizer is None or not trained_by(optimizer, {name: self._rule.layers[name]}):
            return False
        self._names = {*self._names, name}
        return True

    def connect(self, before: StepHook, after: StepHook) -> None:
        rule, self._before, self._after = self._rule, before, after
        # A copy after every step is W at all times, also where W moves within a step.
        copies = rule.copies_weight * (1 if self._by_hand or rule.every > 1 else 2)
        for layer in (rule.layers | self.spare).values():
            claims.claim(layer, rule, copies)
        if not self._by_hand:
            self._listener = StepListener(self._optimizers, self._enter, self._leave)
        if rule.needs_phases and copies < 2 and not (self._by_hand and rule.phases):
            message = _NO_OPTIMIZER if self._by_hand else _NO_STEPS
            self._steps = StepWatch(
                rule.layers, message.format(rule=type(rule).__name__), rule.warn_once
            )

    def phase_runs(self) -> None:
        if self._steps and not self._names:  # by hand, so the user knows
            self._steps.remove()
            self._steps = None
        if self._model and self._by_hand:
            self._model.check()

    def remove(self) -> None:
        for part in self._listener, self._steps:
            if part:
                part.remove()
        for layer in (self._rule.layers | self.spare).values():
            claims.release(layer, self._rule)

    def _enter(self, optimizer: Optimizer) -> bool:
        rule, layers = self._rule, self._rule.layers
        if optimizer in self._optimizers:
            require_reciprocal(layers)
        names = set(trained_by(optimizer, layers))
        if not names and not trained_by(optimizer, self.spare):
            return False
        self._optimizers.add(optimizer)
        if len(names) < len(layers):
            # Layers that no optimizer trains keep pace with the fastest of the others.
            others = [each for each in self._optimizers if each is not optimizer]
            elsewhere = {name for each in others for name in trained_by(each, layers)}
            counts = {name: rule.steps_of(at) for at, name in enumerate(layers)}
            pace = max(
                (counts[name] for name in names), default=0 if others else rule.optimizer_steps
            )
            names |= {name for name in layers if name not in elsewhere and counts[name] <= pace}
        self._names = names
        self._before(names)
        return True

    def _leave(self) -> None:
        if self._steps:
            self._steps.stepped()
        if self._model:
            self._model.check()
        try:
            self._after(self._names)
        finally:
            self._names = ()
