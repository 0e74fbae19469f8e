"""Send an operation that multiplies by a weight to its routed form, or say that there is none."""

import functools
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.utils.module_tracker import ModuleTracker

from torchsal.nn.routing import operations, recurrent, untraced, usage
from torchsal.nn.routing.call import Call
from torchsal.nn.routing.formulas import routed_product
from torchsal.nn.routing.lineage import LONGEST, Lineage
from torchsal.nn.routing.untraced import Traced, plain, plain_arguments, tensors_among

# Its is_bw is the public way to ask whether a backward pass is running.
_AUTOGRAD = ModuleTracker()


def weights_and_signals(call: Call) -> tuple[list[Traced], list[Tensor]]:
    """Sort an operation's factors into those that act as weights, and the signals.

    A signature such as that of ``F.linear`` says which is the weight. Otherwise the weights are the
    first of these that exist: the traced factors that do not look like data; those that do, if they
    meet a signal; and a modulated weight on the right of a matrix product.

    Args:
        call: The operation.

    Returns:
        The weights and the signals. Either list may be empty.
    """
    factors = tensors_among(operations.factors_of(call.name, call.args, call.kwargs))
    if call.name in operations.WEIGHT_POSITIONS:
        named = operations.named_weight(call.name, call.args, call.kwargs)
        weights = [named] if isinstance(named, Traced) else []
    else:
        pure = [x for x in factors if isinstance(x, Traced) and not x.lineage.is_modulated]
        # Learned tokens, first states and the like are signals to a true weight.
        weights = [each for each in pure if not each.lineage.looks_like_data]
        if not weights and len(pure) < len(factors):
            weights = pure
        if not weights and call.name in operations.MATRIX_PRODUCTS and len(factors) == 2:
            right = [each for each in factors[1:] if isinstance(each, Traced)]
            right = [each for each in right if each.lineage.is_modulated]
            weights = [each for each in right if not each.lineage.holders[0].looks_like_data]
    for weight in weights:
        factors = [each for each in factors if each is not weight]
    return weights, factors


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
    if not lineage.is_placed or lineage.is_lost:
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
    """Compute a product with the effective W, so that its errors return through B.

    Args:
        call: The product.
        weights: Its factors that act as weights.
        signals: Its other factors.

    Returns:
        The result, as a plain tensor.
    """
    is_backward = not torch.is_grad_enabled() and not is_compiling() and _AUTOGRAD.is_bw
    # A signal that needs a gradient belongs to a forward pass that a checkpoint repeats.
    if is_backward and not any(plain(each).requires_grad for each in signals):
        warn_of_transport(call, weights, "the backward of an autograd.Function")
    given = signals[0]
    for each in signals[1:]:
        given = given if plain(given).requires_grad else each
    signal, pairs, holders = plain(given), [], []
    swaps: list[tuple[Tensor, Tensor]] = []
    for weight in weights:
        swaps.append((weight, effective_values(weight)))
        signal, feedback = _route(weight.lineage, signal)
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
    if not pairs:
        return call.func(*args, **kwargs)
    is_dense = signal.layout == torch.strided and not signal.is_nested
    output = routed_product(call.func, call.name, args, kwargs, pairs, is_dense)
    for holder in holders:
        usage.announce(holder, output)
    return output


def recurrence(call: Call) -> Any:
    """Run a recurrent layer or cell, with each of its products routed.

    Args:
        call: A call of ``torch.lstm``, ``torch.gru_cell`` or their kin.

    Returns:
        What that function returns.
    """
    holders: list[usage.Holder] = []

    def route(parameter: Tensor, signal: Tensor) -> tuple[Tensor, Tensor | None]:
        if not isinstance(parameter, Traced):
            return parameter, None
        feedback = _route(parameter.lineage, signal)[1]
        holders.extend(() if feedback is None else parameter.lineage.holders)
        return effective_values(parameter), feedback

    warned = set() if is_compiling() else call.first.holders[0].warned
    is_cell = call.name in operations.RECURRENT_CELLS
    first = 3 if not is_cell and recurrent.takes_packed(call.args) else 2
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

    Args:
        call: A call of one of ``operations.COMPOSITES``.

    Returns:
        What that function returns.

    Raises:
        NotImplementedError: Inside a compiled graph.
    """
    if is_compiling():
        raise call.first.refusal_to_compile(f"it through {call.name}")
    return without_dispatch(call.func)(*call.args, **call.kwargs)


@functools.cache
def without_dispatch(func: Any) -> Callable[..., Any]:
    """Copy one of torch's Python functions, so that it runs its body also for tensor subclasses.

    Args:
        func: A function that begins by handing subclasses to their ``__torch_function__``.

    Returns:
        The copy. The operations in its body are still handed to the subclasses.
    """
    checks = {f"has_torch_function{kind}": lambda *_: False for kind in ("", "_unary", "_variadic")}
    body = FunctionType(func.__code__, func.__globals__ | checks, func.__name__, func.__defaults__)
    body.__kwdefaults__ = func.__kwdefaults__
    return body


def warn_of_transport(call: Call, weights: Sequence[Traced], where: str) -> None:
    """Warn, once for each model and operation, that errors pass through W itself.

    Args:
        call: The operation that cannot be routed.
        weights: The weights that the errors cross.
        where: The operation, as the message names it.

    Raises:
        NotImplementedError: Inside a compiled graph, which cannot warn.
        ValueError: In place of the warning, if the model was converted with ``strict=True``.
    """
    if is_compiling():
        raise weights[0].lineage.refusal_to_compile(f"it into {call.name}")
    _report_transport(weights[0].lineage, where)


def _report_transport(lineage: Lineage, where: str) -> None:
    holder = lineage.holders[0]
    # The layers of one model share this record, so a hundred of them get one warning.
    if holder.is_strict or where not in holder.warned:
        holder.warned.add(where)
        name = f" That is the layer {holder.converted_as!r}." if holder.converted_as else ""
        usage.report_bypass(
            f"Errors pass through {holder.label} in {where} by backpropagation, since torchsal "
            f"cannot route that through B.{name}",
            lineage.holders,
            holder.is_strict,
        )
    for each in lineage.holders:
        each.is_known_bypassed = True


def _route(lineage: Lineage, signal: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the signal to multiply by, and the feedback if the stock product will not do."""
    if not torch.is_grad_enabled():
        return signal, None
    if lineage.is_lost:
        if usage.needs_error(signal):
            _report_transport(lineage, f"a formula of more than {LONGEST} steps")
        return signal, None
    for holder in lineage.holders:
        if not holder.is_synapse and not is_compiling():
            holder.note_product()
    # First, since a rule that learns what B stands for may set B.
    feedback = lineage.feedback()
    feedback = feedback.detach() if feedback.requires_grad else feedback
    is_due = False
    for holder in lineage.holders:
        routed = usage.routed_input(holder, signal)
        if routed is not None:
            signal, is_due = routed, True
    return signal, feedback if is_due else None
