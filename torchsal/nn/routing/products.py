"""Compute a product with the effective W, so that the signal's error returns through B.

Linear, grouped, convolutional and recurrent products have a backward formula. Any other is computed
twice, once for its value and once with B for its graph. That needs no knowledge of the product
beyond that it is linear in W.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.compiler import is_compiling

from torchsal.nn.routing import functional, operations, recurrent, usage
from torchsal.nn.routing.call import Call, is_outdated
from torchsal.nn.routing.lineage import Role, is_weight
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import (
    Traced,
    map_arguments,
    plain,
    plain_arguments,
    tensors_among,
)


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
        pure = [each for each in factors if is_weight(each) and each.lineage.role >= Role.DATA]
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
    if weight.lineage.role == Role.DATA or len(factors) != 2:
        return weight.lineage.role == Role.DATA
    other = factors[1] if factors[0] is weight else factors[0]
    if other.lineage.role == Role.DATA or other.lineage.holders[0] is weight.lineage.holders[0]:
        return False
    return len(operations.varying_dims(weight)) == 1 < len(operations.varying_dims(other))


def _is_a_modulated_weight(right: Traced, left: Tensor) -> bool:
    """Tell ``x @ (w + trace)`` from attention on one sequence, to which positions were added."""
    if not is_weight(right) or is_weight(left):
        return False
    return not (right.ndim > 2 and right.shape[0] == 1 and "add" in right.lineage.formula.history)


def effective_values(weight: Traced) -> Tensor:
    """Return the plain tensor that a product multiplies by. Its gradient goes to ``weight``.

    Raises:
        RuntimeError: If the weight is on a substrate, and was computed before W last changed.
    """
    stored, formula = plain(weight), weight.lineage.formula
    if not weight.lineage.is_placed:
        return stored
    if formula.func is None:
        return formula.holder.effective_weight(stored)
    if is_outdated(weight):
        raise RuntimeError(
            f"This tensor was computed from {formula.holder.label}, which has changed since, so "
            "its effective values on the substrate are not known. Compute it again, or detach it "
            "to multiply by its numbers as they are."
        )
    return usage.valued(stored, formula.effective())


def product(call: Call, weights: Sequence[Traced], signals: Sequence[Tensor]) -> Tensor:
    """Compute a product with the effective W, so that its errors return through B."""
    given = signals[0]
    for each in signals[1:]:
        given = given if given.requires_grad else each
    signal, values, feedbacks, holders = plain(given), [], [], []
    for weight in weights:
        signal, own, feedback = _route(weight, signal)
        values.append((weight, own))
        if feedback is not None:
            feedbacks.append((own, feedback))
            holders += weight.lineage.holders
    args, kwargs = _swapped([*values, (given, signal)], call.args, call.kwargs)
    if len(feedbacks) == 0:
        return call.func(*args, **kwargs)

    output, formula = None, _FORMULAS.get(call.name)
    is_dense = call.name == "linear" or (signal.layout == torch.strided and not signal.is_nested)
    if formula and len(feedbacks) == 1 and is_dense and not feedbacks[0][0].is_complex():
        output = formula(*feedbacks[0], *args, **kwargs)
    if output is None:
        output = _twice(call.func, args, kwargs, feedbacks)
    for holder in holders:
        usage.announce(holder, output, signal)
    return output


def recurrence(call: Call) -> Any:
    """Run a recurrent layer or cell, with each of its products routed."""
    uses: list[tuple[usage.Holder, Tensor]] = []

    def route(parameter: Any, signal: Tensor) -> tuple[Tensor, Tensor | None]:
        if not is_weight(parameter):
            return plain(parameter), None
        _, values, feedback = _route(parameter, signal)
        if feedback is not None:
            uses.extend([(holder, signal) for holder in parameter.lineage.holders])
        return values, feedback

    warned = set() if is_compiling() else call.first.holder.warned
    is_cell = call.kind == Kind.CELL
    first = 3 if not is_cell and operations.takes_packed(call.args) else 2
    args = *plain_arguments(call.args[:first], {})[0], *call.args[first:]
    if is_cell:
        result = recurrent.routed_cell(call.name, route, warned, *args, *call.kwargs.values())
    else:
        result = recurrent.routed_layers(call.func, call.name, route, warned, *args)
    for holder, signal in uses:
        for output in tensors_among([result]):
            usage.announce(holder, output, signal)
    return result


def _route(weight: Traced, signal: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the signal and the W to multiply, and the feedback if torch's product will not do."""
    values, lineage = effective_values(weight), weight.lineage
    if not torch.is_grad_enabled():
        return signal, values, None
    for holder in lineage.holders:
        if not holder.is_synapse and not is_compiling():
            holder.note_product()
    # First, since a rule that learns what B stands for may set B.
    feedback = lineage.formula.feedback()
    if feedback.shape != values.shape:
        raise functional.misfit(lineage.holders[0].label, values, feedback)
    feedback = feedback.detach() if feedback.requires_grad else feedback
    is_due = False
    for holder in lineage.holders:
        if (routed := usage.routed_input(holder, signal)) is not None:
            signal, is_due = routed, True
    return signal, values, feedback if is_due else None


def _swapped(swaps: list[tuple[Any, Tensor]], args: Any, kwargs: dict[str, Any]) -> Any:
    """Return a call's arguments with some tensors replaced, and all others made plain."""

    def swapped(tensor: Tensor) -> Tensor:
        for old, new in swaps:
            if tensor is old:
                return new
        return plain(tensor)

    return map_arguments(Tensor, swapped, args, kwargs)


def _twice(func: Any, args: Any, kwargs: Any, feedbacks: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Take the value from a product with W, and the autograd graph from one with B."""
    stand_ins = [(w, feedback.to(w.dtype) + (w - w.detach())) for w, feedback in feedbacks]
    with_feedback = _swapped(stand_ins, args, kwargs)
    carrier = func(*with_feedback[0], **with_feedback[1])
    with torch.no_grad():
        value = func(*args, **kwargs).detach()
    return value + (carrier - carrier.detach())


def _linear(w: Tensor, feedback: Tensor, input: Tensor, weight: Tensor, bias: Any = None) -> Any:
    if w.ndim != 2 or (bias is not None and bias.shape != w.shape[:1]):
        return None
    return functional.linear(input, w, bias, feedback)


def _matmul(w: Tensor, feedback: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    if kwargs or len(args) != 2 or args[1] is not w or w.ndim != 2:
        return None
    return functional.linear(args[0], w.t(), None, feedback.t())


def _addmm(w: Tensor, feedback: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
    if kwargs or len(args) != 3 or args[2] is not w or args[0].shape != w.shape[1:]:
        return None
    return functional.linear(args[1], w.t(), args[0], feedback.t())


class _Grouped(Function):
    """A stack of experts, each with its own rows. Computed twice, Mixtral is a quarter slower."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, stack: Tensor, feedback: Tensor, ends: Tensor) -> Tensor:
        ctx.save_for_backward(x, functional.unversioned(feedback), ends)
        return F.grouped_mm(x, stack, offs=ends)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> functional.Gradients:
        (x, feedback, ends), error = ctx.saved_tensors, error.contiguous()
        to_x = to_stack = None
        if ctx.needs_input_grad[0]:
            to_x = F.grouped_mm(error, feedback.to(error.dtype).mT, offs=ends)
        if ctx.needs_input_grad[1]:  # in the layout of a stack that is stored transposed
            to_stack = F.grouped_mm(error.t(), x.to(error.dtype), offs=ends).mT
        return to_x, to_stack, None, None


def _grouped_mm(w: Tensor, feedback: Tensor, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    given = {name for name, each in kwargs.items() if each is not None}
    is_plain = len(args) == 1 and given == {"offs"} and (x.ndim, w.ndim) == (2, 3)
    if not is_plain or is_compiling() or functional.is_transforming():
        return None
    return _Grouped.apply(x, w, feedback, kwargs["offs"])


def _convolution(
    w: Tensor,
    feedback: Tensor,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
    output_padding: Any = None,
) -> Tensor | None:
    if isinstance(padding, str):
        return None
    stride, padding, dilation = (_each_side(x, w.ndim - 2) for x in (stride, padding, dilation))
    geometry = stride, padding, dilation, groups, output_padding
    return functional.convolution(input, w, bias, feedback, geometry)


def _transposed_convolution(
    w: Tensor,
    feedback: Tensor,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Tensor | None:
    sizes = stride, padding, dilation, groups, _each_side(output_padding, w.ndim - 2)
    return _convolution(w, feedback, input, weight, bias, *sizes)


def _each_side(size: Any, dimensions: int) -> tuple[int, ...]:
    sizes = tuple(size) if isinstance(size, (list, tuple)) else (size,)
    return sizes * dimensions if len(sizes) == 1 else sizes


#: Each takes W, B and the operation's arguments, and returns None if it does not cover them.
_FORMULAS: dict[str, Callable[..., Tensor | None]] = {
    "linear": _linear,
    "addmm": _addmm,
    "grouped_mm": _grouped_mm,
    **dict.fromkeys(("matmul", "linalg_matmul", "mm"), _matmul),
    **{f"conv{n}d": _convolution for n in (1, 2, 3)},
    **{f"conv_transpose{n}d": _transposed_convolution for n in (1, 2, 3)},
}
