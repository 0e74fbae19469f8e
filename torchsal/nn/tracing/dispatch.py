"""Send an operation that multiplies by a weight to its routed form, or say that there is none."""

import functools
import warnings
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchsal.nn.products import recurrent, usage
from torchsal.nn.products.formulas import routed_product
from torchsal.nn.products.untraced import (
    Traced,
    map_arguments,
    plain,
    plain_arguments,
    tensors_among,
)
from torchsal.nn.tracing import operations
from torchsal.nn.tracing.deriving import Call, refusal_to_compile
from torchsal.nn.tracing.lineage import Lineage
from torchsal.nn.tracing.placed import acting


def weights_of(call: Call) -> tuple[list[Traced], list[Tensor]]:
    """An operation's factors: those that act as weights, and the others, which are signals."""
    factors = tensors_among(operations.factors_of(call.name, call.args, call.kwargs))
    if call.name in operations.WEIGHT_POSITIONS:
        named = operations.named_weight(call.name, call.args, call.kwargs)
        weights = [named] if isinstance(named, Traced) else []
    else:
        pure = [each for each in factors if isinstance(each, Traced) and not each.lineage.is_mixed]
        # Learned tokens, first states and the like are signals to a true weight.
        weights = [each for each in pure if not each.lineage.looks_like_data]
        if not weights and len(pure) < len(factors):
            weights = pure
        if not weights and call.name in operations.MATRIX_PRODUCTS and len(factors) == 2:
            right = [each for each in factors[1:] if isinstance(each, Traced)]
            mixed = [each for each in right if each.lineage.is_mixed]
            weights = [each for each in mixed if not each.lineage.holders[0].looks_like_data]
    for weight in weights:
        factors = [each for each in factors if each is not weight]
    return weights, factors


def product(call: Call, weights: Sequence[Traced], signals: Sequence[Tensor]) -> Tensor:
    given = signals[0]
    for each in signals[1:]:
        given = given if plain(given).requires_grad else each
    signal, pairs, holders = plain(given), [], []
    swaps: list[tuple[Tensor, Tensor]] = []
    for weight in weights:
        swaps.append((weight, acting(weight)))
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

    args, kwargs = map_arguments(Tensor, swapped, call.args, call.kwargs)
    if not pairs:
        return call.func(*args, **kwargs)
    is_dense = signal.layout == torch.strided and not signal.is_nested
    output = routed_product(call.func, call.name, args, kwargs, pairs, is_dense)
    for holder in holders:
        usage.announce(holder, output)
    return output


def recurrence(call: Call) -> Any:
    holders: list[usage.Holder] = []

    def route(parameter: Tensor, signal: Tensor) -> tuple[Tensor, Tensor | None]:
        if not isinstance(parameter, Traced):
            return parameter, None
        feedback = _route(parameter.lineage, signal)[1]
        holders.extend(() if feedback is None else parameter.lineage.holders)
        return acting(parameter), feedback

    is_cell = call.name in operations.RECURRENT_CELLS
    first = 3 if not is_cell and recurrent.takes_packed(call.args) else 2
    args = *plain_arguments(call.args[:first], {})[0], *call.args[first:]
    if is_cell:
        result = recurrent.routed_cell(call.name, route, *args, *call.kwargs.values())
    else:
        result = recurrent.routed_layers(call.func, call.name, route, *args)
    for holder in holders:
        for output in tensors_among([result]):
            usage.announce(holder, output)
    return result


def composite(call: Call) -> Any:
    if is_compiling():
        raise refusal_to_compile(call.first, f"it through {call.name}")
    return without_dispatch(call.func)(*call.args, **call.kwargs)


@functools.cache
def without_dispatch(func: Any) -> Callable[..., Any]:
    """A Python function of torch's that runs its body, and does not hand over to a subclass."""
    checks = {f"has_torch_function{kind}": lambda *_: False for kind in ("", "_unary", "_variadic")}
    body = FunctionType(func.__code__, func.__globals__ | checks, func.__name__, func.__defaults__)
    body.__kwdefaults__ = func.__kwdefaults__
    return body


def warn_of_transport(call: Call, weights: Sequence[Traced], where: str) -> None:
    if is_compiling():
        raise refusal_to_compile(weights[0].lineage, f"it into {call.name}")
    holder = weights[0].lineage.holders[0]
    # The layers of one model share this record, so a hundred of them get one warning.
    if where not in (said := holder.said):
        said.add(where)
        warnings.warn(
            f"Errors pass through {holder.label} in {where}, which torchsal cannot route "
            "through B. Write it with matmul or F.linear, or pass the module to convert as "
            "exclude= to accept that. torchsal.audit(model, example) lists all such weights.",
            stacklevel=1,
        )


def _route(lineage: Lineage, signal: Tensor) -> tuple[Tensor, Tensor | None]:
    """The signal to multiply by, and the feedback if the stock product will not do."""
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
