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

from torchsal.nn.routing.tensors import trace_weight, untrace_weight
from torchsal.step_hooks import Stage, on_steps, uncompiled

# On an optimizer during its step: its suspended parameters with their holders, and a hook's handle.
_SUSPENDED, _HANDLE = "_torchsal_suspended", "_torchsal_hook"


def watch_optimizers() -> None:
    """Register the hooks around the steps of all optimizers. Further calls do nothing."""
    on_steps(Stage.TRACING, before=_before_step, after=_after_step)


def _routed_parameters(optimizer: Optimizer) -> list[Any]:
    parameters = [each for group in optimizer.param_groups for each in group["params"]]
    # Not by class, which the compiler does not keep for an optimizer's parameters.
    return [each for each in parameters if hasattr(each, "lineage") and isinstance(each, Parameter)]


def _before_step(optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> Any:
    routed = _routed_parameters(optimizer)
    if is_dynamo_compiling():  # Without a substrate, a compiled step may stay one graph.
        routed = [each for each in routed if each.lineage.is_placed]
    return _begin_step(optimizer, args, kwargs) if routed else None


def _after_step(optimizer: Optimizer) -> None:
    if _HANDLE in vars(optimizer):
        _end_step(optimizer)


@uncompiled
def _begin_step(optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    def with_tracing(closure: Any) -> Any:
        def run(*args: Any, **kwargs: Any) -> Any:
            _resume(optimizer)
            loss = closure(*args, **kwargs)
            _suspend(optimizer)
            return loss

        return functools.wraps(closure)(run) if callable(closure) else closure

    _suspend(optimizer)
    # Again after the optimizer's own hooks, which may read a weight and so have it traced.
    if _HANDLE in vars(optimizer):
        vars(optimizer)[_HANDLE].remove()
    vars(optimizer)[_HANDLE] = optimizer.register_step_pre_hook(_suspend)
    if "closure" in kwargs:
        return args, kwargs | {"closure": with_tracing(kwargs["closure"])}
    return (args[0], *map(with_tracing, args[1:2]), *args[2:]), kwargs


@uncompiled
def _end_step(optimizer: Optimizer) -> None:
    vars(optimizer).pop(_HANDLE).remove()
    _resume(optimizer)


@uncompiled
def _suspend(optimizer: Optimizer, *_: Any) -> None:
    for parameter in _routed_parameters(optimizer):
        vars(optimizer).setdefault(_SUSPENDED, []).append((parameter, parameter.lineage.holders[0]))
        untrace_weight(parameter)


@uncompiled
def _resume(optimizer: Optimizer) -> None:
    for parameter, holder in vars(optimizer).pop(_SUSPENDED, ()):
        if hasattr(holder, "feedback"):  # unless the model was reverted after a failed step
            holder.changes += 1
            trace_weight(parameter, holder)
