"""Listen to the real steps of whichever optimizers train some layers, through their hooks."""

import functools
import weakref
from collections.abc import Callable, Iterable, MutableMapping
from typing import Any, TypeAlias

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from torchsal.compat import takes_step_hooks
from torchsal.nn.layers.finding import Layers


class NotBuiltYet:
    """In place of an optimizer: follow whichever comes to train the layers."""


Optimizers: TypeAlias = Optimizer | Iterable[Optimizer] | NotBuiltYet | None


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


def parameters_of(optimizer: Optimizer) -> list[torch.Tensor]:
    """Return the parameters that an optimizer holds now."""
    return [each for group in optimizer.param_groups for each in group["params"]]


def trained_by(optimizer: Optimizer, layers: Layers) -> list[str]:
    """Return the names of the layers whose W this optimizer moves."""
    held = set(map(id, parameters_of(optimizer)))
    return [name for name, layer in layers.items() if not held.isdisjoint(map(id, layer.sources()))]


def unwrapped(optimizer: Any) -> Optimizer:
    """Return the torch optimizer inside any wrappers."""
    # Lightning and Accelerate hand out wrappers, whose own hooks would never run.
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"Expected a torch optimizer, but got {type(optimizer).__name__}. "
            "Call rule.attach(model, optimizer)."
        )
    return optimizer


class StepListener:
    """Calls a function ahead of each optimizer step, and another after each that took place.

    Args:
        optimizers: These are followed through their own hooks. Torch's global hooks bring the steps
            of all others, so an optimizer that is rebuilt, copied or nested is followed as well.
        before: Gets the optimizer, and returns whether its step matters.
        after: Is called once after a step that mattered, unless ``GradScaler`` skipped it.

    Attributes:
        stepping: The optimizer whose step is under way, if it matters.
    """

    def __init__(
        self,
        optimizers: Iterable[Optimizer],
        before: Callable[[Optimizer], bool],
        after: Callable[[], None],
    ) -> None:
        self._before, self._after = before, after
        self.stepping: Optimizer | None = None
        # A wrapper that skips Optimizer.__init__ takes no hooks.
        hooked = [each for each in optimizers if takes_step_hooks(each)]
        self.hooked = weakref.WeakSet(hooked)
        # A compiled optimizer step must not trace into a rule.
        enter, leave = map(torch.compiler.disable, (self.enter, self.leave))
        self._handles = [each.register_step_pre_hook(enter) for each in hooked]
        self._handles += [each.register_step_post_hook(leave) for each in hooked]
        self._subscribers = _subscribers_to_global_hooks()
        self._subscribers[self] = None

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._subscribers.pop(self, None)

    def enter(self, optimizer: Optimizer, *_: Any) -> None:
        is_inner = self.stepping is not None and _is_inside(optimizer, self.stepping)
        if not is_inner and self._before(optimizer):
            self.stepping = optimizer

    def leave(self, optimizer: Optimizer, *_: Any) -> None:
        # A subclass that calls super().step() runs the hooks twice.
        if optimizer is self.stepping:
            self.stepping = None
            # GradScaler calls a fused optimizer even on overflow, and tells it through found_inf.
            if not getattr(optimizer, "found_inf", False):
                self._after()


def _is_inside(inner: Optimizer, outer: Optimizer) -> bool:
    """Return whether ``outer`` holds ``inner``. If not, an exception has ended outer's step."""
    for held in vars(outer).values():
        if held is inner or (isinstance(held, list | tuple) and any(x is inner for x in held)):
            return True
    return False


@functools.cache
def _subscribers_to_global_hooks() -> MutableMapping[StepListener, None]:
    """Register one pair of global hooks with torch, and return the ordered set that they call.

    The hooks only pass each step on. Whether it matters is for each listener to say, from its own
    layers. A listener cannot have global hooks of its own: the garbage collector would have to
    remove them, and may do so while torch iterates over its hooks, which makes that step fail.
    """
    subscribers: MutableMapping[StepListener, None] = weakref.WeakKeyDictionary()

    def relay(event: Callable[[StepListener, Optimizer], None]) -> Callable[..., None]:
        def hook(optimizer: Optimizer, *_: Any) -> None:
            for listener in list(subscribers):
                if optimizer not in listener.hooked:
                    event(listener, optimizer)

        return torch.compiler.disable(hook)

    register_optimizer_step_pre_hook(relay(StepListener.enter))
    register_optimizer_step_post_hook(relay(StepListener.leave))
    return subscribers
