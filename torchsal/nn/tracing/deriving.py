"""Whether the result of an operation on a weight is still a weight, and if so its lineage."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from torchsal.nn.products.untraced import Traced, map_arguments, plain, tensors_among, untraced
from torchsal.nn.products.usage import is_transformed
from torchsal.nn.tracing import operations
from torchsal.nn.tracing.lineage import Lineage

# A scale or a shift is made from parameters in a few steps, and a signal is not.
_MOST_STEPS_OF_A_CONSTANT = 12
_DEEPEST = 40
_SIGNAL_NODES = (
    "Mm",
    "mm",
    "Linear",
    "Product",
    "Conv",
    "Embedding",
    "Index",
    "Rnn",
    "Recurrent",
    "Cpp",
)

changes = 0


class Call:
    """An operation with at least one traced argument."""

    def __init__(
        self,
        func: Callable[..., Any],
        name: str,
        args: Any,
        kwargs: dict[str, Any],
        traced: Callable[[Tensor, Lineage], Tensor],
    ):
        self.func, self.name, self.args, self.kwargs = func, name, args, kwargs
        #: Makes a plain result a traced one.
        self.traced = traced
        #: The tensors that give values to the result: the traced ones, and the others.
        self.weights: list[Traced] = []
        self.others: list[Tensor] = []
        givers = args[:1] if name in operations.LIKE_ANOTHER else (*args, *kwargs.values())
        for each in tensors_among(givers):
            if isinstance(each, Traced) and _is_stale(each.lineage):
                untrace(each)
            (self.weights if isinstance(each, Traced) else self.others).append(each)  # type: ignore[arg-type]

    @property
    def first(self) -> Lineage:
        return self.weights[0].lineage


def lineage_after(call: Call, result: Tensor, index: int | None, target: Any) -> Lineage | None:
    """``result`` is plain. ``target`` is the first argument as it was, if that has changed."""
    if not result.ndim or not _has_values(call, result, index):
        return None
    is_simple = len(call.weights) == 1 and not call.others and call.name in operations.MOVES
    is_simple = is_simple and (result.is_floating_point() or result.is_complex())
    lineage = _after_a_move(call, result) if is_simple else _after_anything(call, result)
    if lineage is not None:
        lineage.func, lineage.index, lineage.in_place = call.func, index, target is not None
        lineage.args, lineage.kwargs = map_arguments(Tensor, _recorded, call.args, call.kwargs)
        lineage.history = (*call.first.history, call.name)
        lineage.is_computed = lineage.transforms or call.first.is_computed
        lineage.depth, lineage.settings = call.first.depth + 1, call.first.settings
        if not is_simple:
            given = *call.args, *call.kwargs.values()
            lineage.settings += tuple([each for each in given if type(each) in (int, float)])
            lineage.depth = max(each.lineage.depth for each in call.weights) + 1
        if not is_dynamo_compiling() and not result.requires_grad:
            lineage.made_at = changes
        if call.name in operations.LIKE_ANOTHER:
            _forget_the_other(lineage, call.weights[0], result)
        if target is not None and not isinstance(lineage.args[0], Lineage):
            lineage.args[0] = target
    return lineage


def note_change() -> None:
    """A weight has been changed in place, so the copies of weights from before are constants."""
    global changes
    changes += 1


def _is_stale(lineage: Lineage) -> bool:
    """Otherwise a running average of W would keep the lineage of every step."""
    if lineage.func is None or is_dynamo_compiling():
        return False
    return lineage.made_at not in (None, changes) or lineage.depth > _DEEPEST


def untrace(tensor: Tensor) -> None:
    vars(tensor).pop("lineage", None)
    tensor.__class__ = Tensor


def _has_values(call: Call, result: Tensor, index: int | None) -> bool:
    """Signs and integers are a weight's values too, but indices that it has given are not."""
    if result.is_floating_point() or result.is_complex():
        is_indexed = call.name in operations.SELECTIONS and not isinstance(call.args[0], Traced)
        return not is_indexed
    return index is None and result.numel() == _size(call.weights[0]) and "sort" not in call.name


def _after_a_move(call: Call, result: Tensor) -> Lineage | None:
    source, keeps_order = call.first, call.name in operations.RESHAPES
    if source.is_mixed and not (keeps_order or call.name in operations.TRANSPOSES):
        return None
    is_repeated = call.name in operations.REPEATS and result.numel() > _size(call.weights[0])
    lineage = Lineage(source.holders, source.looks_like_data or is_repeated)
    lineage.is_whole, lineage.is_mixed = source.is_whole and keeps_order, source.is_mixed
    lineage.is_masked = source.is_masked
    return lineage


def _after_anything(call: Call, result: Tensor) -> Lineage | None:
    name, size = call.name, result.numel()
    parts, sizes = [each.lineage for each in call.weights], [_size(each) for each in call.weights]
    holders = [holder for part in parts for holder in part.holders]
    values = [each.numel() for each in call.others if each.is_floating_point()]
    has_values, is_data = max([1, *values]) > 1, all(each.looks_like_data for each in holders)
    sources = call.weights if name in operations.WRITES else call.weights[:1]
    is_rounded = not all(plain(each).is_floating_point() for each in (result, *sources))
    is_move = (name in operations.MOVES or name in operations.WRITES) and not is_rounded
    is_shifted = has_values and name in operations.SHIFTS
    is_picked = name in operations.SELECTIONS and bool(call.others)
    is_mixed = any(part.is_mixed for part in parts)

    # Position embeddings, class tokens and look-ups by a batch of sequences become signals here.
    looked_up = is_picked and len(call.others) == 1 and plain(call.weights[0]).ndim == 2
    if (is_data and is_shifted) or (looked_up and call.others[0].ndim > 1):
        return None
    if name == "sum" and result.ndim == 1 and _is_times_a_sample(call.first):
        return None
    if is_mixed and name != "mul" and not (name in operations.MIXES and size == max(sizes)):
        return None
    is_spread = has_values and not is_move and size > max(sizes)
    if is_spread or any(is_signal(each, call, is_data) for each in call.others):
        is_leading = size == max(sizes) or size > max([0, *values])
        if is_data or name not in operations.MIXES or not is_leading:
            return None
        is_mixed = True

    if len(holders) > 1:
        holders = [h for at, h in enumerate(holders) if not any(h is g for g in holders[:at])]
    is_scaled = name in operations.MASKS and len(parts) == 1 and not _is_learned(call)
    is_scaled = is_scaled and not is_rounded
    # A gain for each row is part of the weight whether it is frozen or not.
    is_gain = has_values or parts[0].is_computed
    is_mask = is_scaled and (not is_gain or any(each.numel() == size for each in call.others))
    lineage = Lineage(tuple(holders), is_shifted or is_picked)
    lineage.transforms = not (is_move or is_mask)
    lineage.is_mixed = is_mixed or (looked_up and is_data)
    lineage.is_masked, is_whole = is_scaled and bool(call.others), False
    if name in operations.MASKS and len(parts) > 1:  # perhaps by a mask that W itself has given
        lineage.is_masked = any(plain(each).dtype == torch.bool for each in call.weights)
    for part, own in zip(parts, sizes, strict=True):
        lineage.looks_like_data = lineage.looks_like_data or part.looks_like_data
        lineage.is_masked = lineage.is_masked or part.is_masked
        is_whole = is_whole or (part.is_whole and own == size)
    lineage.is_whole = is_whole and len(holders) == 1 and not is_move and not lineage.is_mixed
    if lineage.transforms and lineage.is_whole:
        lineage.shape = result.shape
        lineage.dtype = result.dtype if result.is_floating_point() else None
        lineage.gaps = result.detach() == 0 if lineage.is_masked else None
        lineage.is_fleeting = not is_dynamo_compiling() and is_transformed(result)
    return lineage


def _is_times_a_sample(lineage: Lineage) -> bool:
    """One sample that needs no error looks like a gain on W, until the product is summed."""
    is_scaled = lineage.transforms and lineage.history[-1] == "mul"
    return is_scaled and any(type(each) is Tensor for each in lineage.args)


def _size(weight: Tensor) -> int:
    return untraced(Tensor.numel, (weight,), {})


def _is_learned(call: Call) -> bool:
    return any(each.requires_grad or isinstance(each, nn.Parameter) for each in call.others)


def _recorded(tensor: Tensor) -> Any:
    """An argument with no autograd graph. A parameter is kept itself, to stay up to date."""
    if isinstance(tensor, Traced):
        return tensor.lineage
    return tensor if type(tensor) is nn.Parameter else tensor.detach()


def _forget_the_other(lineage: Lineage, source: Tensor, result: Tensor) -> None:
    """Keep of ``reshape_as(other)`` and its kin only what they took from the other tensor."""
    name, first = lineage.history[-1], lineage.args[0]
    if name in ("to", "type_as"):
        source = plain(source)
        device = None if source.device == result.device else result.device
        dtype = None if source.dtype == result.dtype else result.dtype
        lineage.func, lineage.args, lineage.kwargs = Tensor.to, [first, device, dtype], {}
    else:
        lineage.func = Tensor.expand if name == "expand_as" else Tensor.reshape
        lineage.args, lineage.kwargs = [first, result.shape], {}


def is_signal(tensor: Tensor, call: Call, beside_data: bool) -> bool:
    """Whether an operand stems from the model's input, and not just from a few parameters."""
    if type(tensor) is nn.Parameter or not tensor.is_floating_point():
        return False
    if is_dynamo_compiling():
        if not tensor.requires_grad or beside_data:
            return tensor.requires_grad
        raise refusal_to_compile(call.first, f"the result of {call.name} on it")
    if not tensor.requires_grad:
        return is_transformed(tensor) and tensor.ndim > 1 and call.name in operations.SUMS
    pending: list[Any] = [tensor.grad_fn]
    for _ in range(_MOST_STEPS_OF_A_CONSTANT):
        if not pending:
            return False
        node = pending.pop()
        if node is None or _makes_a_signal(type(node).__name__):
            return True
        if hasattr(node, "variable") and not isinstance(node.variable, nn.Parameter):
            return True
        pending += [source for source, _ in node.next_functions if source is not None]
    return True


@functools.cache
def _makes_a_signal(node: str) -> bool:
    return any(kind in node for kind in _SIGNAL_NODES)


def refusal_to_compile(lineage: Lineage, what: str) -> NotImplementedError:
    """Without ``fullgraph``, the compiler answers this by running the code as it is."""
    return NotImplementedError(
        f"torchsal cannot route {lineage.holders[0].label} inside one compiled graph, since it has "
        f"to follow {what}. Compile without fullgraph=True."
    )
