"""Decide what an operation does with the weights among its arguments.

The first case that fits holds:

1. A recurrent layer or cell is a set of products, and a composite function is run step by step.
2. Dropout is a mask, which B shares.
3. A product of a weight and a signal computes with the effective W, and returns errors through B.
4. An operation that joins a weight to a signal but is not linear in it, such as ``cdist``, cannot
   be routed. It runs as it is, with a warning.
5. Anything else computes with the stored numbers, and ``deriving.py`` decides whether its result
   is a weight.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchsal.nn.routing import dispatch, operations
from torchsal.nn.routing.call import Call, is_view_of_a_parameter
from torchsal.nn.routing.deriving import is_signal, lineage_after, note_constant
from torchsal.nn.routing.untraced import (
    Traced,
    plain,
    plain_arguments,
    tensors_among,
    untrace,
    untraced,
)
from torchsal.nn.routing.usage import Holder, needs_error


def handle(call: Call) -> Any:
    """Run an operation by the cases that this module lists.

    Args:
        call: The operation.

    Returns:
        Its result, which is traced if it is a weight.
    """
    func, name, args, kwargs = call.func, call.name, call.args, call.kwargs
    if not call.weights:
        return untraced(func, args, kwargs)
    if isinstance(out := kwargs.get("out"), Traced) and not _is_parameter_memory(out):
        return _written_to(out, call)
    if name in operations.RECURRENT_LAYERS or name in operations.RECURRENT_CELLS:
        return dispatch.recurrence(call) if _needs_routing(call) else _stock_result(call)
    if name in operations.COMPOSITES:
        return dispatch.composite(call)
    if name in operations.DROPOUTS and args:
        return args[0] * func(torch.ones_like(plain(args[0])), *args[1:], **kwargs)
    if name in operations.MASKS and len(call.weights) == 2:
        call = _with_a_constant_mask(call)
        args, kwargs = call.args, call.kwargs
    if name in operations.MODULATIONS and len(call.weights) == 2:
        call = _with_a_constant_step(call)
        args, kwargs = call.args, call.kwargs
    if name == "mul" and _fans_out(call):
        return _result(call, _broadcast_product(call), None)
    if name not in operations.ONE_TO_ONE:
        weights, signals = dispatch.weights_and_signals(call)
        if name in operations.PRODUCTS and signals:
            if not weights:
                return _as_data(call)
            if operations.is_in_place(func):
                return args[0].copy_(getattr(torch, name)(args[0].clone(), *args[1:], **kwargs))
            return dispatch.product(call, weights, signals)
        is_error_due = any(needs_error(plain(each)) for each in signals if each.ndim > 1)
        if weights and is_error_due and torch.is_grad_enabled():
            result = _stock_result(call)
            if any(plain(each).is_floating_point() for each in tensors_among([result])):
                dispatch.warn_of_transport(call, weights, name)
            return result
    return _derive(call)


def with_plain_arguments(func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a function on the stored numbers, and leave other tensor subclasses in effect.

    Args:
        func: The function.
        args: Its positional arguments.
        kwargs: Its keyword arguments.

    Returns:
        Its result.
    """
    args, kwargs = plain_arguments(args, kwargs)
    return func(*args, **kwargs)


def _needs_routing(call: Call) -> bool:
    return torch.is_grad_enabled() or call.is_placed


def _written_to(out: Traced, call: Call) -> Tensor:
    """Run an operation whose ``out=`` is a computed weight, which then becomes the result."""
    kwargs = {key: each for key, each in call.kwargs.items() if key != "out"}
    result = handle(Call(call.func, call.name, call.args, kwargs, call.traced))
    plain(out).detach().copy_(plain(result).detach())
    if isinstance(result, Traced):
        return call.traced(out, result.lineage)
    untrace(out)
    return out


def _with_a_constant_mask(call: Call) -> Call:
    """Treat the mask in ``W * (W.abs() > threshold)`` like any other mask.

    As a function of W it would be applied to B, and select other synapses there.
    """
    masks = [each for each in call.weights if each.lineage.is_comparison]
    if len(masks) != 1 or all(each.lineage.is_computed for each in call.weights):
        return call
    return _with_a_constant(call, masks[0])


def _with_a_constant_step(call: Call) -> Call:
    """Treat a quantiser's learned steps and zero points as constants, also if they are a matrix.

    They are other parameters that are broadcast against W, and either divide it or meet it after
    rounding. As weights they would have random Bs, by which the B of W would then be divided.
    """
    small, large = sorted(call.weights, key=lambda each: plain(each).numel())
    others = [x for x in small.lineage.holders if not any(x is y for y in large.lineage.holders)]
    sizes = plain(small).shape, plain(large).shape
    if not others or sizes[0].numel() == sizes[1].numel():
        return call
    divides = call.name in operations.DIVISIONS and call.args[0] is large
    divides = divides or any(name in operations.INVERSIONS for name in small.lineage.history)
    is_rounded = any(name in operations.ROUNDINGS for name in large.lineage.history)
    if not (divides or is_rounded) or torch.broadcast_shapes(*sizes) != sizes[1]:
        return call
    _note_data(others)
    return _with_a_constant(call, small)


def _with_a_constant(call: Call, constant: Traced) -> Call:
    args = [plain(each) if each is constant else each for each in call.args]
    return Call(call.func, call.name, args, call.kwargs, call.traced)


def _fans_out(call: Call) -> bool:
    """Tell whether a multiplication may be the first half of ``(x[..., None, :] * W).sum(-1)``."""
    if len(call.others) != 1 or call.first.is_modulated or call.first.holders[0].looks_like_data:
        return False
    return _needs_routing(call) and operations.fans_out(call.others[0], call.weights[0])


def _broadcast_product(call: Call) -> Tensor:
    """Multiply a weight by an operand that is either a signal or a gain for each column."""
    other, weight = call.others[0], call.weights[0]
    # Dimensions of its own mark a signal, also where the graph is hidden or holds only gains.
    has_samples = other.ndim > plain(weight).ndim
    is_computed = has_samples and other.requires_grad and not isinstance(other, nn.Parameter)
    if torch.is_grad_enabled() and (is_computed or is_signal(other, call, has_samples)):
        return dispatch.product(call, call.weights, call.others)
    # An input that needs no error must meet the effective W too. If it is a gain, the substrate
    # still acts only once, since a later product takes its values from the result's lineage.
    return dispatch.effective_values(weight) * other


def _stock_result(call: Call) -> Any:
    for each in call.others:
        if type(each) is not Tensor and type(each) is not nn.Parameter:
            return with_plain_arguments(call.func, call.args, call.kwargs)
    return untraced(call.func, call.args, call.kwargs)


def _as_data(call: Call) -> Any:
    _note_data(call.holders)
    return _stock_result(call)


def _note_data(holders: Sequence[Holder]) -> None:
    """Record that parameters whose role was open have served as data, so that rules skip them."""
    if torch.is_grad_enabled() and not is_compiling():
        for holder in holders:
            if holder.is_synapse is None:
                holder.is_synapse = False


def _derive(call: Call) -> Any:
    if call.name in operations.LOOK_UPS:
        return _as_data(call)
    if operations.is_in_place(call.func):
        return _derive_in_place(call)
    result = _stock_result(call)
    if isinstance(result, tuple | list):
        return type(result)([_result(call, each, at) for at, each in enumerate(result)])
    return _result(call, result, None)


def _result(call: Call, result: Any, index: int | None) -> Any:
    """Trace one result of an operation, if it is a weight."""
    if type(result) is not Tensor or any(result is each for each in call.others):
        return result
    if result.layout != torch.strided:
        if torch.is_grad_enabled():
            dispatch.warn_of_transport(call, call.weights, "a sparse copy")
        return result
    lineage = lineage_after(call, result, index, None)
    if lineage is None:
        note_constant(result, call)
    has_met_data = (lineage is None or lineage.is_modulated) and call.others and result.ndim
    if has_met_data and (result.is_floating_point() or result.is_complex()):
        _note_data(call.holders)
    return result if lineage is None else call.traced(result, lineage)


def _derive_in_place(call: Call) -> Any:
    """Run an operation that changes its first argument, and update what that argument is.

    - A parameter, or a view of one such as ``W.data``, stays what it is. W has changed.
    - A copy of W that is trained in its own right is no longer W.
    - Any other weight becomes the operation's result.
    - A plain tensor becomes a weight if weights are written into it, as into a block matrix.
    """
    target: Any = call.args[0] if call.args else None
    is_filled = type(target) is Tensor and _fills_with_a_weight(call, target)
    if not is_filled and (not isinstance(target, Traced) or _is_parameter_memory(target)):
        if not is_compiling():
            # The functions of nn.init pass their tensor by name.
            note_change(tensors_among(call.args[:1] or call.kwargs.values()))
        return _as_data(call) if type(target) is Tensor else _stock_result(call)
    if is_compiling():
        raise call.first.refusal_to_compile(f"it through {call.name} in place")
    values, lineage = plain(target).detach(), None
    if not (target.is_leaf and target.requires_grad):
        lineage = lineage_after(call, values, None, values.clone() if is_filled else values)
    result = _stock_result(call)
    if lineage is None:
        untrace(target)
    else:
        call.traced(target, lineage)
    return result


def note_change(tensors: list[Tensor]) -> None:
    """Count a change of W, which outdates the copies that were made of it.

    Args:
        tensors: Tensors that are being written to. Only those in a parameter's memory count.
    """
    for each in tensors:
        if isinstance(each, Traced) and _is_parameter_memory(each):
            each.lineage.holders[0].changes += 1


def _is_parameter_memory(tensor: Traced) -> bool:
    is_parameter = isinstance(tensor, nn.Parameter)
    return is_parameter or (not is_compiling() and is_view_of_a_parameter(tensor))


def _fills_with_a_weight(call: Call, target: Tensor) -> bool:
    """Tell whether a plain tensor is being made into a weight."""
    source = plain(call.weights[0])
    is_sum = call.name == "add" and target.shape == source.shape
    if call.first.looks_like_data or not (call.name in operations.FILLS or is_sum):
        return False
    if any(target is holder.feedback for holder in call.first.holders):
        return False
    # A quantiser may write its levels through masks, as in signs[W > 0] = 1.
    is_trained = source.requires_grad and torch.is_grad_enabled()
    return is_trained or source.dtype == torch.bool or call.is_placed
