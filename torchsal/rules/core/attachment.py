"""A rule's ties to a model and its optimizers: its claims on layers, its hooks and its checks."""

import weakref
from collections.abc import Collection
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core import claims
from torchsal.rules.core.optimizer_hook import StepListener, trained_by
from torchsal.rules.core.pace import Pace
from torchsal.rules.core.watchdog import ModelWatch, StepWatch

_NO_OPTIMIZER = (
    "{rule} was attached without an optimizer, and the model is being trained while no phase has "
    "run, so B has learned nothing. Call rule.attach(model, optimizer), or call rule.step()."
)
_NO_STEPS = (
    "The model is being trained, but {rule} hears of no optimizer step, so B is not learning. "
    "Change W through the step() of a torch optimizer that holds it, or call rule.step() yourself."
)


class Attachment:
    """Everything that :meth:`Rule.attach` installs, and :meth:`Rule.remove` takes away again.

    Building one changes nothing, and :meth:`connect` cannot fail, so a failed ``attach`` leaves an
    earlier attachment as it was.

    Args:
        rule: The rule.
        target: What it is attached to. A whole model is watched for layers that are added later.
        spare: Layers that the rule claims without needing them so far, such as embeddings.
        optimizers: Those that are known to train the layers. Others join when they first step.
        by_hand: Whether no optimizer is followed, so that phases run only on ``rule.step()``.
        pace: For frozen layers, whose steps to count as long as no optimizer holds one of them.
    """

    def __init__(
        self,
        rule: Any,
        target: object,
        spare: dict[str, ReciprocalLayer],
        optimizers: list[Optimizer],
        by_hand: bool,
        pace: Pace | None,
    ) -> None:
        self._rule, self.spare, self._by_hand, self._pace = rule, spare, by_hand, pace
        self._optimizers = weakref.WeakSet(optimizers)
        #: The layers of a copied rule that wait for the first step of their copied optimizer.
        self._awaiting_optimizer: set[str] = set()
        self._names: Collection[str] = ()
        self._listener: StepListener | None = None
        self._steps: StepWatch | None = None
        self._model = ModelWatch(target, rule.warn_once) if isinstance(target, nn.Module) else None
        if self._model:
            self._model.check()

    def describe(self) -> dict[str, Any]:
        """Return what :meth:`reconnect` needs in order to attach a copy of the rule.

        It holds neither the model nor an optimizer, so a pickled rule does not grow by them. The
        copy finds its optimizers as a rule finds a rebuilt one: by the weights that they step.
        """
        layers = self._rule.layers
        trained = {name for each in self._optimizers for name in trained_by(each, layers)}
        return {
            "spare": self.spare,
            "by_hand": self._by_hand,
            "pace": self._pace,
            "trained": trained | self._awaiting_optimizer,
            "weights": _parameters_of(layers),
        }

    @classmethod
    def reconnect(cls, rule: Any, description: dict[str, Any]) -> "Attachment":
        """Attach a copied or unpickled rule to the layers that were copied with it.

        A model that holds its own rule is only half built at this point, so no layer is read.
        """
        spare, by_hand = description["spare"], description["by_hand"]
        attachment = cls(rule, None, spare, [], by_hand, description.get("pace"))
        attachment._awaiting_optimizer = description["trained"]
        attachment.connect(description["weights"])
        return attachment

    def joins_step(self, name: str) -> bool:
        """Add a layer to the step that is under way, if there is one and it trains that layer."""
        optimizer = self._listener.stepping if self._listener else None
        if optimizer is None or not trained_by(optimizer, {name: self._rule.layers[name]}):
            return False
        self._names = {*self._names, name}
        return True

    def connect(self, weights: list[Tensor] | None = None) -> None:
        """Claim the layers and start to listen. ``weights`` saves reading them from the layers."""
        rule, rule_name = self._rule, type(self._rule).__name__
        # 1 tells a layer that B equals W after a phase. 2 tells it to take B for W at all times,
        # which holds for a copy after every step, also if W moves within a step as in L-BFGS.
        copies = rule.copies_weight * (1 if self._by_hand or rule.every > 1 else 2)
        for layer in (rule.layers | self.spare).values():
            claims.claim(layer, rule, copies)
        if not self._by_hand:
            self._listener = StepListener(self._optimizers, self._enter, self._leave)
        if rule.needs_phases and copies < 2 and not (self._by_hand and rule.phases):
            message = _NO_OPTIMIZER if self._by_hand else _NO_STEPS
            weights = _parameters_of(rule.layers) if weights is None else weights
            weights = weights + (self._pace.witnesses() if self._pace else [])
            self._steps = StepWatch(weights, message.format(rule=rule_name), rule.warn_once)

    def phase_runs(self) -> None:
        """Note that a phase is about to run."""
        if self._steps and not self._names:  # The user runs phases by hand, and needs no reminder.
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
        """Work out which layers this optimizer's step is for. Return whether there are any."""
        rule, layers = self._rule, self._rule.layers
        names = set(trained_by(optimizer, layers))
        if not names and self._pace and not self._is_any_layer_held():
            if not self._pace.counts(optimizer):
                return False
            names = set(layers)
        if not names and not trained_by(optimizer, self.spare):
            return False
        self._optimizers.add(optimizer)
        self._awaiting_optimizer -= names
        if len(names) < len(layers):
            # Layers that no optimizer trains keep pace with the fastest of the others.
            others = [each for each in self._optimizers if each is not optimizer]
            elsewhere = {name for each in others for name in trained_by(each, layers)}
            elsewhere |= self._awaiting_optimizer
            counts = {name: rule.steps_of(at) for at, name in enumerate(layers)}
            pace = max(
                (counts[name] for name in names), default=0 if others else rule.optimizer_steps
            )
            names |= {name for name in layers if name not in elsewhere and counts[name] <= pace}
        self._names = names
        rule._before_step(names)
        return True

    def _is_any_layer_held(self) -> bool:
        """Tell whether an optimizer holds one of the layers, so that the others keep its pace."""
        held = (trained_by(each, self._rule.layers) for each in self._optimizers)
        return bool(self._awaiting_optimizer) or any(held)

    def _leave(self) -> None:
        if self._steps:
            self._steps.stepped()
        if self._model:
            self._model.check()
        try:
            self._rule._after_step(self._names)
        finally:
            self._names = ()


def _parameters_of(layers: dict[str, ReciprocalLayer]) -> list[Tensor]:
    """Return one parameter of each layer that an optimizer would move to change its W."""
    return [each for layer in layers.values() for each in layer.sources()[:1]]
