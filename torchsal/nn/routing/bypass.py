"""Stop training when an error crosses a weight itself, and not its B."""

import warnings
from collections.abc import Callable
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.compiler import is_compiling
from torch.func import debug_unwrap

from torchsal.compat import base_of, running_node
from torchsal.nn.routing.call import Call
from torchsal.nn.routing.lineage import Lineage
from torchsal.nn.routing.untraced import Traced, plain, tensors_among
from torchsal.nn.routing.usage import Holder


class Cause(Enum):
    """Why a use cannot be routed, and the remedy. ``{}`` stands for the operation."""

    UNKNOWN = "{} cannot be routed through B", "Multiply by the weight with matmul or F.linear"
    MIXTURE = (
        "the weight of {} was made from it by a product, a look-up or a signal, or by too long a "
        "formula, and so has no B",
        "Apply each weight to the input and combine the results, or compute the weight in a "
        "parametrisation. If both factors are signals, multiply them with matmul or einsum",
    )
    VECTOR = (
        "it is the weight of {}, and a vector has no B",
        "Store it as a matrix, such as one of the shape (1, n)",
    )
    TABLE = (
        "it is the weight of {}, and got no B in a model of torch.nn's classes alone",
        "Convert the module that holds this code",
    )
    BACKWARD = (
        "the backward of an autograd.Function uses it in {}",
        "Multiply by the weight outside that function",
    )
    SHARDED = "tensor parallelism has sharded it, and its layer was not called", "Call the layer"
    UNSEEN = (
        "it got a gradient from code that cannot be traced, such as TorchScript, a vmap over the "
        "weight or another package's kernel",
        "Multiply by the weight outside that code",
    )


def report(holder: Holder, cause: Cause, operation: str = "") -> None:
    """Raise or warn, since an error crosses a weight now. An audit is told instead.

    Args:
        holder: The weight's record.
        cause: Why the use is not routed.
        operation: The name of the operation that uses it.

    Raises:
        ValueError: Unless the weight was converted with ``strict=False``. Then the layers of one
            model give one warning for each cause.
    """
    if holder.auditor is not None:
        holder.auditor.bypassed(holder)
        return
    if _accepts_backpropagation(holder):
        return
    reason, remedy = cause.value[0].format(operation), cause.value[1]
    name = f", the layer {holder.converted_as!r}," if holder.converted_as else ""
    message = (
        f"Errors pass through {holder.label}{name} by backpropagation, since {reason}. {remedy}. "
        "To accept backpropagation there, pass its module to torchsal.convert as exclude=. "
        "torchsal.audit(model, example) lists all such weights."
    )
    if holder.is_strict:
        raise ValueError(f"{message} With strict=False in place of strict=True, this is a warning.")
    if reason not in holder.warned:
        holder.warned.add(reason)
        warnings.warn(message, stacklevel=1)


def report_on_error(result: Any, holder: Holder, cause: Cause, operation: str) -> None:
    """Call :func:`report` once an error arrives at an operation's result, and only then.

    Raises:
        NotImplementedError: Inside a compiled graph. Without ``fullgraph=True``, the compiler then
            runs the code uncompiled, and so comes here again.
    """
    if not is_compiling():
        for each in tensors_among([result]):
            on_error(each, lambda: report(holder, cause, operation))
    elif not _accepts_backpropagation(holder):
        raise NotImplementedError(
            f"Errors would pass through {holder.label} in {operation} by backpropagation. Run the "
            "model without fullgraph=True to see the cause and the remedy."
        )


def on_error(output: Tensor, action: Callable[[], object]) -> None:
    """Call ``action`` whenever an error reaches ``output``, if one can."""

    def hook(_: Tensor) -> None:
        action()

    # Under vmap, only the tensor inside the wrapper knows of its gradient.
    while not output.requires_grad and (inner := debug_unwrap(output, recurse=False)) is not output:
        output = inner
    if output.requires_grad:
        base = base_of(output)  # A view that is changed in place later loses its hooks.
        (base if base.requires_grad else output).register_hook(hook)


def check_product_without_gradients(call: Call, weight: Traced, signals: list[Tensor]) -> None:
    """Report a product by which a hand-written backward formula sends an error through W.

    A checkpoint computes products in the backward pass too, but only those of the forward pass.
    """
    holder = weight.lineage.holders[0]
    is_first = len(call.args) > 0 and weight is call.args[0]
    use = id(holder), call.name, weight.lineage.history, is_first
    if (node := running_node()) is None:
        holder.checks.ungraded.add(use)
        return
    is_repeated = use in holder.checks.ungraded or any(each.requires_grad for each in signals)
    if is_hand_written(node) and not is_repeated:
        report(holder, Cause.BACKWARD, call.name)


def is_hand_written(node: Any) -> bool:
    """Tell whether an autograd node is that of an ``autograd.Function``, and not the compiler's."""
    return isinstance(node, FunctionCtx) and node.name() != "CompiledFunctionBackward"  # type: ignore[attr-defined]


def await_use(weight: Tensor, lineage: Lineage) -> None:
    """Report any gradient that reaches a weight before an operation on it has been seen.

    TorchScript, ``vmap`` and compiled extensions take a tensor without telling its subclass. All
    that shows of them is a gradient that no known use accounts for. ``Lineage.note_use`` takes the
    hook off again.
    """
    holder = lineage.holders[0]
    is_data = lineage.looks_like_data or lineage.is_modulated
    if lineage.is_seen or lineage.tripwire or is_data or holder.checks.is_blind:
        return

    def trip(_: Tensor) -> None:
        if not holder.checks.is_blind:
            report(holder, Cause.UNSEEN)

    if weight.requires_grad:
        lineage.tripwire = weight.register_hook(trip)
        holder.checks.count_awaited(1)


def await_product(weight: Tensor, holder: Holder) -> None:
    """Do the same for a ``DTensor``, of whose uses only its layer's own product can be seen."""

    def trip(_: Tensor) -> None:
        if getattr(holder, "sends_errors", True) is None and not holder.checks.is_blind:
            report(holder, Cause.SHARDED)

    if weight.requires_grad and holder.sends_errors is None and not holder.awaits_product:
        weight.register_hook(trip)
        holder.awaits_product = True
        holder.checks.count_awaited(1)


def check_mapped_factors(result: Any, call: Call, factors: list[Tensor]) -> None:
    """Report a weight that ``vmap`` has wrapped, in a product that another factor brought here."""
    for each in () if is_compiling() else factors:
        inner = each if isinstance(each, Traced) else debug_unwrap(each)
        if inner is not each and isinstance(inner, Traced) and isinstance(inner.lineage, Lineage):
            is_due = any(debug_unwrap(plain(x)).requires_grad for x in factors if x is not each)
            if is_due and torch.is_grad_enabled() and inner.lineage.func is None:
                report_on_error(result, inner.lineage.holders[0], Cause.UNSEEN, call.name)


def _accepts_backpropagation(holder: Holder) -> bool:
    is_exact = holder.copies_weight and holder.is_transported()
    return bool(holder.is_excluded or holder.backpropagates or is_exact)
