"""Decide what an operation does with the traced tensors among its arguments.

The table in ``operations.py`` gives the operation's kind, and the first case that fits holds:

1. A product of a weight and a signal computes with the effective W, and returns errors through B.
   So do a recurrent layer, a multiplication that fans out, and the sum in ``(x * w).sum(-1)``.
2. A composite function is run step by step, and dropout and its kin as multiplications.
3. An operation that is not in the table, and joins a weight to a signal, cannot be routed.
4. Anything else computes with the stored numbers. Its result is a weight (``deriving.py``), a
   mixture (``mixtures.py``) or a plain tensor.
"""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.nn.routing import bypass, deriving, mixtures, operations, products, scaling
from torchsal.nn.routing.bypass import Cause
from torchsal.nn.routing.call import (
    Call,
    carries_errors,
    is_parameter_memory,
    is_weight,
    note_constant,
)
from torchsal.nn.routing.mixtures import Mixture
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import (
    Traced,
    is_parameter,
    plain,
    tensors_among,
    untrace,
    untraced,
)
from torchsal.nn.routing.usage import needs_error, note_data


def handle(call: Call) -> Any:
    """Run an operation by the cases that this module lists."""
    kind = call.kind
    if len(call.weights) > 0:
        _note_use(call)
    elif len(call.mixtures) == 0:
        return call.run()
    out = call.kwargs.get("out")
    if is_weight(out) and not is_parameter_memory(out):
        return _written_to(out, call)

    if kind in operations.PRODUCTS or kind in operations.RECURRENCES:
        return _product(call)
    if kind == Kind.SUM and (record := scaling.completed_by(call)) is not None:
        return _summed_product(call, record)
    if kind == Kind.COMPOSITE and (len(call.weights) > 0 or not is_compiling()):
        return products.composite(call)
    if call.name in operations.MULTIPLICATIONS and (pair := _fanning_pair(call)) is not None:
        return _broadcast_product(call, *pair)
    if (result := _as_a_multiplication(call)) is not None:
        return result
    if call.name in operations.ADJOINTS and len(call.weights) > 0 and not is_compiling():
        bypass.check_product_without_gradients(call, call.weights[0], call.others[:1])
    if kind == Kind.UNKNOWN and (weight := _crossed_weight(call)) is not None:
        result = call.run()
        bypass.report_on_error(result, weight.lineage.holders[0], Cause.UNKNOWN, call.name)
        return result
    return _derive(deriving.without_constants(call) if len(call.weights) == 2 else call)


def note_change(tensors: list[Any]) -> None:
    """Count a change of W, which outdates the copies that were made of it.

    Args:
        tensors: Tensors that are being written to. Only those in a parameter's memory count.
    """
    for each in tensors:
        if is_weight(each) and is_parameter_memory(each):
            each.lineage.holders[0].changes += 1


def _note_use(call: Call) -> None:
    """Record the uses that account for a weight's gradient. See ``bypass.await_use``."""
    for each in call.weights:
        if is_dynamo_compiling():
            each.lineage.note_compiled_use()
        elif each.lineage.is_seen or call.kind == Kind.DETACH:
            continue
        elif torch.is_grad_enabled():
            if each.requires_grad:
                each.lineage.note_use()
        # Inside an autograd.Function, gradients are off. Its backward formula is checked instead.
        elif call.kind in (*operations.PRODUCTS, *operations.RECURRENCES, Kind.LOOK_UP) or any(
            other.requires_grad and not is_parameter(other) for other in call.others
        ):
            each.lineage.note_use()


def _product(call: Call) -> Any:
    factors = operations.factors_of(call.name, call.args, call.kwargs)
    weights, signals = products.weights_and_signals(call, factors)
    if len(signals) == 0:  # A product of weights is a weight.
        return _derive(call)
    if call.is_in_place:
        target, rest = call.args[0], call.args[1:]
        return target.copy_(getattr(torch, call.name)(target.clone(), *rest, **call.kwargs))

    for each in call.weights if len(call.weights) > len(weights) else ():
        note_data(each.lineage.holders if any(each is signal for signal in signals) else ())
    if len(weights) > 0 and not torch.is_grad_enabled() and not is_compiling():
        bypass.check_product_without_gradients(call, weights[0], signals)
    if len(weights) == 0 or not call.needs_routing:
        result = call.run()
        bypass.check_mapped_factors(result, call, factors)
    elif call.kind in operations.RECURRENCES:
        result = products.recurrence(call)
    else:
        result = products.product(call, weights, signals)

    if torch.is_grad_enabled() and (lost := mixtures.serving_as_weight(call, factors)) is not None:
        bypass.report_on_error(result, lost.holders[0], lost.cause, call.name)
        return result
    return _as_mixture(call, result, weights, signals)


def _as_mixture(call: Call, result: Any, weights: list[Any], signals: list[Tensor]) -> Any:
    """Trace the result of a product. Without a weight, a fixed mixture may have gone into it."""
    if type(result) is not Tensor or call.kind in operations.RECURRENCES or "out" in call.kwargs:
        return result
    sources = weights or [x for x in signals if isinstance(x, Traced) and mixtures.is_fixed(x)]
    if len(sources) == 0 or result.is_nested or result.numel() < 2:
        return result
    mixture = mixtures.after_a_product(call, sources[0].lineage.holders[0], signals)
    if mixture is None or not (mixture.is_fixed or len(weights) > 0):
        return result
    return call.traced(result, mixture) if mixtures.is_followed(mixture, call.name) else result


def _as_a_multiplication(call: Call) -> Tensor | None:
    """Spell dropout and the other ways to scale by a weight as ``*``, and run that."""
    args, kwargs = call.args, call.kwargs
    first = args[0] if len(args) > 0 else None
    if call.kind == Kind.DROPOUT and (is_weight(first) or scaling.is_pending(first)):
        return first * call.func(torch.ones_like(plain(first)), *args[1:], **kwargs)
    if call.kind not in (Kind.SCALE, Kind.POINTWISE):
        return None
    if len(call.weights) != 1 or not torch.is_grad_enabled() or "out" in kwargs:
        return None
    weight, signals = call.weights[0], [each for each in call.others if mixtures.varies(each)]
    if len(signals) == 0 or weight is first:
        return None
    if call.name == "addcmul" and len(args) == 3 and not call.is_in_place:
        return torch.add(args[0], args[1] * args[2], alpha=kwargs.get("value", 1))
    if call.kind != Kind.SCALE or len(args) != 2:
        return None
    if call.name == "mul" and call.is_in_place and not is_compiling() and not args[0].is_leaf:
        scaled = args[0].clone() * weight
        untraced(Tensor.copy_, (args[0], scaled), {})
        _retrace(call, args[0], scaled.lineage if isinstance(scaled, Traced) else None)
        if scaling.is_pending(scaled):
            args[0].scaling = scaled.scaling.moved_to(args[0])
        return args[0]
    is_division = call.name not in operations.MULTIPLICATIONS and not call.is_in_place
    if is_division and len(kwargs) == 0 and operations.fans_out(args[0], weight):
        return args[0] * weight.reciprocal()
    return None


def _fanning_pair(call: Call) -> tuple[Traced, Tensor] | None:
    """Find the weight and the other factor of a multiplication like ``x[..., None, :] * w``."""
    if len(call.args) != 2 or len(call.weights) > 1 or call.is_in_place:
        return None
    for weight, other in call.args, call.args[::-1]:
        if not isinstance(weight, Traced) or not isinstance(other, Tensor) or is_weight(other):
            continue
        if is_weight(weight):
            is_matrix = not weight.lineage.is_modulated
        else:  # A vector that has been folded into a matrix, and not just repeated.
            is_matrix = weight.lineage.is_gain and weight.lineage.holds_matrices
        if is_matrix and operations.fans_out(other, weight):
            return weight, other
    return None


def _broadcast_product(call: Call, weight: Traced, other: Tensor) -> Tensor:
    """Multiply a weight by an operand that is either a signal or a gain for each column."""
    # Dimensions of its own mark a signal, also where the graph is hidden or holds only gains.
    has_samples = other.ndim > weight.ndim
    is_signal = (has_samples and other.requires_grad and not is_parameter(other)) or (
        carries_errors(other)
    )
    if not is_weight(weight):
        result = call.run()
        if mixtures.varies(other):
            bypass.report_on_error(result, weight.lineage.holders[0], weight.lineage.cause, "mul")
        return result
    if not torch.is_grad_enabled():
        if has_samples and not is_compiling():
            bypass.check_product_without_gradients(call, weight, [other])
    elif is_signal:
        if is_dynamo_compiling() and not has_samples:
            raise weight.lineage.refusal_to_compile("the result of mul on it")
        result = products.product(call, [weight], [other])
        modulated = deriving.lineage_after(call, result, None, None)  # as in StyleGAN
        if modulated is not None and type(result) is Tensor:
            return call.traced(result, modulated)
        return _as_mixture(call, result, [weight], [other])
    if not weight.lineage.is_placed:
        return _derive(call)
    # An input that needs no error must meet the effective W too. If it is a gain, the substrate
    # still acts only once, since a later product takes its values from the result's lineage.
    return _traced(call, products.effective_values(weight) * plain(other), None)


def _summed_product(call: Call, record: scaling.Scaling) -> Tensor:
    """Compute ``(signal * weight).sum(dim)`` anew, as a routed product."""
    weight, signal = record.weight, record.signal
    if not is_weight(weight):
        result = call.run()
        bypass.report_on_error(result, weight.lineage.holders[0], weight.lineage.cause, "a sum")
        return result
    multiplication = Call(torch.mul, ("mul", Kind.SCALE, False), (signal, weight), {}, call.traced)
    terms = record.replay(products.product(multiplication, [weight], [signal]))
    result = call.func(terms, *call.args[1:], **call.kwargs)
    return _as_mixture(multiplication, result, [weight], [signal])


def _crossed_weight(call: Call) -> Traced | None:
    """Find a weight that an operation joins to a signal whose error would have to cross it."""
    if len(call.weights) == 0 or not torch.is_grad_enabled():
        return None
    factors = operations.factors_of(call.name, call.args, call.kwargs)
    weights, signals = products.weights_and_signals(call, factors)
    # A quantiser's learned step takes a gradient too, but is a number or a vector of parameters.
    is_due = any(needs_error(x) if x.ndim > 1 else carries_errors(x) for x in signals)
    return weights[0] if is_due and len(weights) > 0 else None


def _written_to(out: Any, call: Call) -> Tensor:
    """Run an operation whose ``out=`` is a computed weight, which then becomes the result."""
    result = handle(call.replacing(call.args, {k: x for k, x in call.kwargs.items() if k != "out"}))
    plain(out).detach().copy_(plain(result).detach())
    if isinstance(result, Traced):
        return call.traced(out, result.lineage)
    untrace(out)
    return out


def _derive(call: Call) -> Any:
    if call.is_in_place:
        return _derive_in_place(call)
    result = call.run()
    if type(result) in (tuple, list):
        return type(result)([_traced(call, each, at) for at, each in enumerate(result)])
    if isinstance(result, tuple) and not is_dynamo_compiling():  # It has named fields.
        for at, each in enumerate(result):
            _traced(call, each, at)
        return result
    return _traced(call, result, None)


def _traced(call: Call, result: Any, index: int | None) -> Any:
    """Trace one result of an operation, if it is a weight or a mixture."""
    if type(result) is not Tensor or any(result is each for each in call.others):
        return result
    # With subclasses switched off, since each shape that they read would be a call of the handler.
    record, pending = untraced(_records_after, (call, result, index), {})
    if record is None and pending is not None:
        record = Mixture(pending.weight.lineage.holders[0], mixtures.SCALED)
    if record is None:
        return result
    result = call.traced(result, record)
    if pending is not None:
        result.scaling = pending
    return result


def _records_after(call: Call, result: Tensor, index: int | None) -> tuple[Any, Any]:
    return _record_after(call, result, index, None), scaling.after(call, result)


def _record_after(call: Call, result: Tensor, index: int | None, target: Any) -> Any:
    """Return the ``Lineage`` or the ``Mixture`` of a result, or ``None``."""
    if len(call.weights) == 0:
        return None if call.kind == Kind.LOOK_UP else mixtures.after(call, result)
    if deriving.looks_up_rows(call):
        note_data(call.holders)
        rows = Mixture(call.holders[0], mixtures.OUTPUT, is_folded=True)
        return rows if mixtures.is_followed(rows, call.name) else None
    lineage = deriving.lineage_after(call, result, index, target)
    if result.ndim == 0:
        note_constant(result, call)
    elif (lineage is None or lineage.is_modulated) and len(call.others) > 0:
        note_data(call.holders if result.is_floating_point() or result.is_complex() else ())
    return mixtures.after(call, result) if lineage is None else lineage


def _derive_in_place(call: Call) -> Any:
    """Run an operation that changes its first argument, and update what that argument is.

    - A parameter, or a view of one such as ``W.data``, stays what it is. W has changed.
    - A copy of W that is trained in its own right is no longer W.
    - Any other weight or mixture becomes the operation's result.
    - A plain tensor becomes a weight if weights are written into it, as into a block matrix.
    """
    target: Any = call.args[0] if call.args else None
    is_filled = type(target) is Tensor and _fills_with_a_weight(call, target)
    if not is_filled and not (is_weight(target) and not is_parameter_memory(target)):
        return _changed_in_place(call, target)
    if is_compiling():
        raise call.first.refusal_to_compile(f"it through {call.name} in place")
    values, record = plain(target).detach(), None
    if not (target.is_leaf and target.requires_grad):
        record = _record_after(call, values, None, values.clone() if is_filled else values)
    result = call.run()
    _retrace(call, target, record)
    return result


def _changed_in_place(call: Call, target: Any) -> Any:
    """Run an operation in place on a parameter, a mixture or a signal."""
    if not is_compiling() and len(call.weights) > 0:
        # The functions of nn.init pass their tensor by name.
        note_change(tensors_among(call.args[:1] or call.kwargs.values()))
    result = call.run()
    is_mixture = isinstance(target, Traced) and not is_weight(target)
    if (type(target) is not Tensor and not is_mixture) or is_parameter(target):
        return result
    note_data(call.holders)
    if is_dynamo_compiling():  # It cannot change a tensor's class.
        if is_mixture and target.scaling is not None:
            target.scaling = None
    elif is_mixture or (len(call.mixtures) > 0 and target.grad_fn is not None):
        _retrace(call, target, mixtures.after(call, target))
    return result


def _retrace(call: Call, target: Tensor, record: Any) -> None:
    untrace(target)
    if record is not None:
        call.traced(target, record)


def _fills_with_a_weight(call: Call, target: Tensor) -> bool:
    """Tell whether a plain tensor is being made into a weight."""
    if len(call.weights) == 0 or call.first.looks_like_data:
        return False
    source = call.weights[0]
    is_sum = call.name == "add" and target.shape == source.shape and not carries_errors(target)
    if not (is_sum or call.kind in (Kind.WRITE, Kind.SCATTER) or call.name == "masked_fill"):
        return False
    if any(target is holder.feedback for holder in call.first.holders):
        return False
    # A quantiser may write its levels through masks, as in signs[W > 0] = 1.
    is_trained = source.requires_grad and torch.is_grad_enabled()
    return is_trained or source.dtype == torch.bool or call.first.is_placed
