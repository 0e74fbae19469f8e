"""Compute a product with the effective W, so that the signal's error returns through B."""

import functools
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchsal.nn.routing import operations, recurrent, untraced, usage
from torchsal.nn.routing.call import Call, is_weight
from torchsal.nn.routing.formulas import routed_product
from torchsal.nn.routing.functional import misfit
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import Traced, plain, plain_arguments, tensors_among


def weights_and_signals(call: Call, factors: list[Any]) -> tuple[list[Traced], list[Tensor]]:
    """Sort an operation's factors into those that act as weights, and the signals.

    A signature such as that of ``F.linear`` says which is the weight. Otherwise the weights are the
    first of these that exist: the weights that do not look like data; those that do, if they meet a
    signal; and a modulated weight on the right of a matrix product.
    """
    named: Any = operations.named_weights(call.name, call.args, call.kwargs)
    if named is not None:
        weights = [each for each in named if is_weight(each)]
    else:
        pure = [each for each in factors if is_weight(each) and not each.lineage.is_modulated]
        weights = [each for each in pure if not _is_data_among(each, pure)]
        if len(weights) == 0 and len(pure) < len(factors):
            weights = pure
        if len(weights) == 0 and call.name in operations.MATRIX_PRODUCTS and len(factors) == 2:
            weights = factors[1:] if _is_a_modulated_weight(factors[1], factors[0]) else []
    for weight in weights:
        factors = [each for each in factors if each is not weight]
    return weights, factors


def _is_data_among(weight: Traced, factors: list[Traced]) -> bool:
    """Tell whether a weight is a signal to the others, as a token or a first state is."""
    if weight.lineage.looks_like_data or len(factors) != 2:
        return weight.lineage.looks_like_data
    other = factors[factors[0] is weight]
    if other.lineage.looks_like_data or other.lineage.holders[0] is weight.lineage.holders[0]:
        return False
    return len(operations.varying_dims(weight)) == 1 < len(operations.varying_dims(other))


def _is_a_modulated_weight(right: Traced, left: Tensor) -> bool:
    """Tell ``x @ (w + trace)`` from attention on one sequence, to which positions were added."""
    if not is_weight(right) or not right.lineage.is_modulated or is_weight(left):
        return False
    is_a_sequence = right.lineage.looks_like_data and right.ndim > 2 and right.shape[0] == 1
    return not is_a_sequence


def effective_values(weight: Traced) -> Tensor:
    """Return the plain tensor that a product multiplies by.

    Args:
        weight: A traced weight.

    Returns:
        Its effective values on a substrate, and otherwise its own. Their gradient goes to
        ``weight`` unchanged.

    Raises:
        RuntimeError: If the weight is on a substrate, and was computed before W last changed.
    """
    stored, lineage = plain(weight), weight.lineage
    if not lineage.is_placed:
        return stored
    if lineage.func is None:
        return lineage.holders[0].effective_weight(stored)
    if lineage.is_outdated:
        raise RuntimeError(
            f"This tensor was computed from {lineage.holders[0].label}, which has changed since, "
            "so its effective values on the substrate are not known. Compute it again, or detach "
            "it to multiply by its numbers as they are."
        )
    return usage.valued(stored, lineage.effective())


def product(call: Call, weights: Sequence[Traced], signals: Sequence[Tensor]) -> Tensor:
    """Compute a product with the effective W, so that its errors return through B."""
    given = signals[0]
    for each in signals[1:]:
        given = given if given.requires_grad else each
    signal, pairs, holders = plain(given), [], []
    swaps: list[tuple[Tensor, Tensor]] = []
    for weight in weights:
        swaps.append((weight, effective_values(weight)))
        signal, feedback = _route(weight, signal)
        if feedback is not None:
            pairs.append((swaps[-1][1], feedback))
            holders += weight.lineage.holders
    swaps.append((given, signal))

    def swapped(tensor: Tensor) -> Tensor:
        for old, new in swaps:
            if tensor is old:
                return new
        return plain(tensor)

    args, kwargs = untraced.map_arguments(Tensor, swapped, call.args, call.kwargs)
    if len(pairs) == 0:
        return call.func(*args, **kwargs)
    is_dense = signal.layout == torch.strided and not signal.is_nested
    output = routed_product(call.func, call.name, args, kwargs, pairs, is_dense)
    for holder in holders:
        usage.announce(holder, output)
    return output


def recurrence(call: Call) -> Any:
    """Run a recurrent layer or cell, with each of its products routed."""
    holders: list[usage.Holder] = []

    def route(parameter: Any, signal: Tensor) -> tuple[Tensor, Tensor | None]:
        if not is_weight(parameter):
            return plain(parameter), None
        feedback = _route(parameter, signal)[1]
        holders.extend(() if feedback is None else parameter.lineage.holders)
        return effective_values(parameter), feedback

    warned = set() if is_compiling() else call.first.holders[0].warned
    is_cell = call.kind == Kind.CELL
    first = 3 if not is_cell and operations.takes_packed(call.args) else 2
    args = *plain_arguments(call.args[:first], {})[0], *call.args[first:]
    if is_cell:
        result = recurrent.routed_cell(call.name, route, warned, *args, *call.kwargs.values())
    else:
        result = recurrent.routed_layers(call.func, call.name, route, warned, *args)
    for holder in holders:
        for output in tensors_among([result]):
            usage.announce(holder, output)
    return result


def composite(call: Call) -> Any:
    """Run the body of one of torch's Python functions, so that its products are found one by one.

    Raises:
        NotImplementedError: Inside a compiled graph.
    """
    if is_compiling():
        raise call.first.refusal_to_compile(f"it through {call.name}")
    return without_dispatch(call.func)(*call.args, **call.kwargs)


@functools.cache
def without_dispatch(func: Any) -> Callable[..., Any]:
    """Copy one of torch's Python functions, so that it runs its body also for tensor subclasses."""
    checks = {f"has_torch_function{kind}": lambda *_: False for kind in ("", "_unary", "_variadic")}
    body = FunctionType(func.__code__, func.__globals__ | checks, func.__name__, func.__defaults__)
    body.__kwdefaults__ = func.__kwdefaults__
    return body


def _route(weight: Traced, signal: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the signal to multiply by, and the feedback if the stock product will not do."""
    lineage = weight.lineage
    if not torch.is_grad_enabled():
        return signal, None
    for holder in lineage.holders:
        if not holder.is_synapse and not is_compiling():
            holder.note_product()
    # First, since a rule that learns what B stands for may set B.
    feedback = lineage.feedback()
    if feedback.shape != weight.shape:
        raise misfit(lineage.holders[0].label, weight, feedback)
    feedback = feedback.detach() if feedback.requires_grad else feedback
    is_due = False
    for holder in lineage.holders:
        routed = usage.routed_input(holder, signal)
        if routed is not None:
            signal, is_due = routed, True
    return signal, feedback if is_due else None
