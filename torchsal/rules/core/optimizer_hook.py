"""Listen to an optimizer's real steps, through its own hooks."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import torch
from torch.optim import Optimizer

from torchsal.nn.layers.base import ReciprocalLayer

Optimizers: TypeAlias = Optimizer | Iterable[Optimizer] | None


def checked_optimizers(given: Optimizers, layers: Mapping[str, ReciprocalLayer]) -> list[Optimizer]:
    """Return the optimizers that really step, and make sure that they train the layers."""
    if given is None:
        return []
    found = list(dict.fromkeys(map(_unwrap, given if isinstance(given, list | tuple) else [given])))
    weights = {id(layer.weight) for layer in layers.values()}
    training = [
        optimizer
        for optimizer in found
        if any(id(p) in weights for group in optimizer.param_groups for p in group["params"])
    ]
    if not training:
        raise ValueError(
            f"The optimizer holds none of the weights of {', '.join(layers)}. Pass the optimizer "
            "that was built from this model's parameters, or pass none and call rule.step()."
        )
    return training


def _unwrap(optimizer: Any) -> Optimizer:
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
    """Calls ``before`` ahead of each step, and ``after`` once for each step that took place."""

    def __init__(
        self, optimizer: Optimizer, before: Callable[[], None], after: Callable[[], None]
    ) -> None:
        self._before, self._after, self._in_step = before, after, False
        # A compiled optimizer step must not trace into a rule.
        self._handles = [
            optimizer.register_step_pre_hook(torch.compiler.disable(self._enter)),
            optimizer.register_step_post_hook(torch.compiler.disable(self._leave)),
        ]

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _enter(self, *_: Any) -> None:
        self._in_step = True
        self._before()

    def _leave(self, optimizer: Optimizer, *_: Any) -> None:
        # A subclass that calls super().step() runs the hooks twice.
        first_call, self._in_step = self._in_step, False
        # GradScaler calls a fused optimizer even on overflow, and tells it through found_inf.
        if first_call and not getattr(optimizer, "found_inf", False):
            self._after()
