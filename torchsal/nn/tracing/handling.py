"""What happens when an operation is given a traced weight: it is routed, traced on, or let be."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.nn.products.untraced import Traced, plain, plain_arguments, tensors_among, untraced
from torchsal.nn.products.usage import needs_error
from torchsal.nn.tracing import dispatch, operations
from torchsal.nn.tracing.deriving import Call, is_signal, lineage_after, refusal_to_compile, untrace
from torchsal.nn.tracing.placed import OUTSIDERS, acts_on_a_substrate

_PASSES = ("forward", "_call_impl", "training_step", "backward")
# Parts of torch that only pass a call on, or a checkpoint's arguments.
_DISPATCHERS = ("handle_torch_function", "__torch_function__", "detach_variable")
_FRAMES_SEARCHED = 8
_DROPOUTS = ("dropout", "dropout1d", "dropout2d", "dropout3d")


@functools.lru_cache(maxsize=4096)
def described(func: Callable[..., Any]) -> tuple[str | None, bool]:
    name = operations.name_of(func)
    return name, name is not None and operations.is_in_place(func)


def _is_in_place(func: Callable[..., Any]) -> bool:
    return operations.is_in_place(func) if is_dynamo_compiling() else described(func)[1]


@functools.cache
def eager_handler() -> Callable[..., Any]:
    """After a graph break, the compiler would otherwise take up each helper by itself."""
    return torch.compiler.disable(_handle_eagerly)


def _handle_eagerly(call: Call) -> Any:
    func, name, args, kwargs = call.func, call.name, call.args, call.kwargs
    is_followed = torch.is_grad_enabled() or acts_on_a_substrate(args, kwargs)
    if is_followed and name not in operations.SEVERING:
        return handle(call)
    # A copy with no history is a weight inside a model, and a mere snapshot anywhere else.
    inside = _enclosing_pass(name in operations.SEVERING)
    if inside == "__new__":
        detached = untraced(func, args, kwargs)
        detached.__class__ = type(args[0])
        return detached
    if inside is None or not call.weights:
        return untraced(func, args, kwargs)
    if name in operations.PRODUCTS or name in operations.RECURRENT_LAYERS:
        weights, signals = dispatch.weights_of(call)
        if weights and signals and inside == "backward":
            dispatch.warn_of_transport(call, weights, "the backward of an autograd.Function")
        if signals:
            return untraced(func, args, kwargs)
    return _derive(call)


def _enclosing_pass(only_the_models_own: bool) -> str | None:
    """The name of the nearest caller that tells what a tensor without history is for."""
    outsiders = ("torch.", *OUTSIDERS) if only_the_models_own else OUTSIDERS
    frame: Any = sys._getframe()
    while frame.f_code.co_name != "__torch_function__":
        frame = frame.f_back
    for _ in range(_FRAMES_SEARCHED):
        frame = frame.f_back
        if frame is None:
            break
        if frame.f_code.co_name in _PASSES or frame.f_code is nn.Parameter.__new__.__code__:
            return frame.f_code.co_name
        module = frame.f_globals.get("__name__", "")
        if module.startswith(outsiders) and frame.f_code.co_name not in _DISPATCHERS:
            break
        if only_the_models_own and isinstance(frame.f_locals.get("self"), nn.Module):
            return "forward"  # or another method of the model
    return None


def handle(call: Call) -> Any:
    func, name, args, kwargs = call.func, call.name, call.args, call.kwargs
    if not call.weights:
        return untraced(func, args, kwargs)
    if name in operations.RECURRENT_LAYERS or name in operations.RECURRENT_CELLS:
        return dispatch.recurrence(call)
    if name in operations.COMPOSITES:
        return dispatch.composite(call)
    if name in _DROPOUTS and args:  # as a mask, which B can share
        return args[0] * func(torch.ones_like(plain(args[0])), *args[1:], **kwargs)
    if name == "mul" and _multiplies_by_broadcasting(call):
        return _result(call, dispatch.product(call, call.weights, call.others), None)
    if name not in operations.ONE_TO_ONE:
        weights, signals = dispatch.weights_of(call)
        if name in operations.PRODUCTS and signals:
            if not weights:
                return _as_data(call)
            if _is_in_place(func):
                return args[0].copy_(getattr(torch, name)(args[0].clone(), *args[1:], **kwargs))
            return dispatch.product(call, weights, signals)
        if weights and any(needs_error(plain(each)) for each in signals if each.ndim > 1):
            result = _stock_result(call)
            if any(plain(each).is_floating_point() for each in tensors_among([result])):
                dispatch.warn_of_transport(call, weights, name)
            return result
    return _derive(call)


def _multiplies_by_broadcasting(call: Call) -> bool:
    if len(call.others) != 1 or call.first.is_mixed or call.first.holders[0].looks_like_data:
        return False
    if not operations.fans_out(call.others[0], call.weights[0]):
        return False
    # The compiler cannot tell a gain from a signal, unless that has dimensions of its own.
    has_own = call.others[0].ndim > plain(call.weights[0]).ndim
    return is_signal(call.others[0], call, has_own)


def _stock_result(call: Call) -> Any:
    for each in call.others:
        if type(each) is not Tensor and type(each) is not nn.Parameter:
            return with_plain_arguments(call.func, call.args, call.kwargs)
    return untraced(call.func, call.args, call.kwargs)


def with_plain_arguments(func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    args, kwargs = plain_arguments(args, kwargs)
    return func(*args, **kwargs)


def _as_data(call: Call) -> Any:
    _note_data(call)
    return _stock_result(call)


def _note_data(call: Call) -> None:
    if torch.is_grad_enabled() and not is_compiling():
        for weight in call.weights:
            for holder in weight.lineage.holders:
                if holder.is_synapse is None:
                    holder.is_synapse = False


def _derive(call: Call) -> Any:
    if call.name in operations.LOOK_UPS:
        return _as_data(call)
    if _is_in_place(call.func):
        return _derive_in_place(call)
    result = _stock_result(call)
    if isinstance(result, tuple | list):
        return type(result)([_result(call, each, at) for at, each in enumerate(result)])
    return _result(call, result, None)


def _result(call: Call, result: Any, index: int | None) -> Any:
    if type(result) is not Tensor or any(result is each for each in call.others):
        return result
    if result.layout != torch.strided:
        if torch.is_grad_enabled():
            dispatch.warn_of_transport(call, call.weights, "a sparse copy")
        return result
    is_mask = not result.is_floating_point() and not result.is_complex()
    if is_mask and not is_dynamo_compiling() and _enclosing_pass(True) is None:
        return result
    lineage = lineage_after(call, result, index, None)
    if (lineage is None or lineage.is_mixed) and call.others and result.ndim and not is_mask:
        _note_data(call)
    return result if lineage is None else call.traced(result, lineage)


def _derive_in_place(call: Call) -> Any:
    target = call.args[0] if call.args else None
    # A plain tensor becomes a weight when weights are written into it, as into a block matrix.
    is_filled = type(target) is Tensor and _fills_with_a_weight(call, target)
    if not (is_filled or (isinstance(target, Traced) and not isinstance(target, nn.Parameter))):
        return _as_data(call) if type(target) is Tensor else _stock_result(call)
    if is_compiling():
        raise refusal_to_compile(call.first, f"it through {call.name} in place")
    assert target is not None
    values = plain(target).detach()
    lineage = lineage_after(call, values, None, values.clone() if is_filled else values)
    result = _stock_result(call)
    if lineage is None:
        untrace(target)
    else:
        call.traced(target, lineage)
    return result


def _fills_with_a_weight(call: Call, target: Tensor) -> bool:
    source = plain(call.weights[0])
    if call.first.looks_like_data or not (source.requires_grad or source.dtype == torch.bool):
        return False
    return call.name in operations.FILLS or (call.name == "add" and target.shape == source.shape)
