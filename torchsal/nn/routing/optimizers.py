"""Give optimizers the stored numbers, by suspending the tracing of their parameters for a step.

An optimizer may multiply by its parameters, as Shampoo does once weight decay has entered the
gradient. Those are no products of the network, and must not see a substrate. So for the time of
``step`` each routed parameter is a stock one, which also keeps torch's fast paths open.

A closure runs the model, and so has the tracing back. If an exception cuts a step short, each
module traces its weights again when they are next read, and the next step restores any others.
"""

import functools
from typing import Any

from torch.compiler import is_dynamo_compiling
from torch.nn import Parameter
from torch.optim import Optimizer

from torchsal.compat import has_pre_step_hooks
from torchsal.nn.routing.tensors import RoutedParameter
from torchsal.nn.routing.usage import Holder
from torchsal.step_hooks import Stage, on_steps, uncompiled

# On an optimizer during its step: the suspended parameters with their lineages, and a hook.
_SUSPENDED, _HANDLE = "_torchsal_suspended", "_torchsal_hook"


def watch_optimizers() -> None:
    """Register the hooks around the steps of all optimizers. Further calls do nothing."""
    on_steps(Stage.TRACING, before=_before_step, after=_after_step)


def _before_step(optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> Any:
    for group in optimizer.param_groups:
        for each in group["params"]:
            # Not by class, which the compiler does not keep for an optimizer's parameters.
            if not hasattr(each, "lineage"):
                continue
            # Without a substrate, a compiled step may stay one graph.
            if not is_dynamo_compiling() or each.lineage.is_placed:
                return _begin_step(optimizer, args, kwargs)
    return None


def _after_step(optimizer: Optimizer) -> None:
    if _SUSPENDED in vars(optimizer):
        _end_step(optimizer)


@uncompiled
def _begin_step(optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    def with_tracing(closure: Any) -> Any:
        def run(*args: Any, **kwargs: Any) -> Any:
            uncompiled(_resume)(optimizer)
            loss = closure(*args, **kwargs)
            _suspend(optimizer)
            return loss

        return functools.wraps(closure)(run) if callable(closure) else closure

    _suspend(optimizer)
    # Again after the optimizer's own hooks, which may read a weight and so have it traced.
    _remove_hook(optimizer)
    if has_pre_step_hooks(optimizer):
        vars(optimizer)[_HANDLE] = optimizer.register_step_pre_hook(_suspend)
    if "closure" in kwargs:
        return args, kwargs | {"closure": with_tracing(kwargs["closure"])}
    return (args[0], *map(with_tracing, args[1:2]), *args[2:]), kwargs


def _remove_hook(optimizer: Optimizer) -> None:
    if _HANDLE in vars(optimizer):
        vars(optimizer).pop(_HANDLE).remove()


@uncompiled
def _end_step(optimizer: Optimizer) -> None:
    _remove_hook(optimizer)
    _note_unused(vars(optimizer)[_SUSPENDED])
    _resume(optimizer)


@uncompiled
def _suspend(optimizer: Optimizer, *_: Any) -> None:
    suspended = vars(optimizer).setdefault(_SUSPENDED, [])
    for group in optimizer.param_groups:
        for each in group["params"]:
            if type(each) is RoutedParameter:
                suspended.append((each, each.lineage))
                del each.lineage
                each.__class__ = Parameter  # type: ignore[assignment]


def _resume(optimizer: Optimizer) -> None:
    for parameter, lineage in vars(optimizer).pop(_SUSPENDED, ()):
        holder = lineage.holders[0]
        if isinstance(holder, Holder):  # unless the model was reverted after a failed step
            object.__setattr__(holder, "changes", holder.changes + 1)  # Module's own is slower.
            parameter.__class__, parameter.lineage = RoutedParameter, lineage


def _note_unused(suspended: list[Any]) -> None:
    """A bare matrix that training has not reached is no layer, until a product uses it."""
    for parameter, lineage in suspended:
        holder = lineage.holders[0]
        is_open = getattr(holder, "is_synapse", True) is None and parameter.requires_grad
        if is_open and parameter.grad is None and any(x.grad is not None for x, _ in suspended):
            holder.is_synapse = False
