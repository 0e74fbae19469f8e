"""Stop training when an error crosses a weight itself, and not its B."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.compiler import is_compiling
from torch.func import debug_unwrap
from torch.utils.hooks import RemovableHandle

from torchsal.compat import base_of, running_node
from torchsal.nn.routing import operations
from torchsal.nn.routing.call import Call, is_signal_node
from torchsal.nn.routing.functional import is_routed_node
from torchsal.nn.routing.lineage import Lineage, is_weight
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
    SHARDED = (
        "tensor parallelism has sharded it, and it is used outside its layer",
        "Call the layer",
    )
    UNSEEN = (
        "it got a gradient from code that cannot be traced, such as TorchScript, a vmap over the "
        "weight or another package's kernel",
        "Multiply by the weight outside that code",
    )


def report(holder: Holder, cause: Cause, operation: str = "") -> None:
    """Raise or warn, since an error crosses a weight now. An audit is told instead.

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


def refused(result: Any, lineage: Lineage, operation: str, cause: Cause | None = None) -> Any:
    """Return an operation's result, set to :func:`report` once an error arrives at it.

    Without a ``cause``, the operation has used a mixture as its weight.

    Raises:
        NotImplementedError: Inside a compiled graph. Without ``fullgraph=True``, the compiler then
            runs the code uncompiled, and so comes here again.
    """
    holder = lineage.holders[0]
    if not is_compiling():
        of_holder = Cause.TABLE if holder.looks_like_data else Cause.VECTOR
        reason = cause or (Cause.MIXTURE if holder.has_feedback else of_holder)
        for each in tensors_among([result]):
            on_error(each, lambda: report(holder, reason, operation))
    elif not _accepts_backpropagation(holder):
        raise NotImplementedError(
            f"Errors would pass through {holder.label} in {operation} by backpropagation. Run the "
            "model without fullgraph=True to see the cause and the remedy."
        )
    return result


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
    if is_compiling():
        return
    holder = weight.lineage.holders[0]
    is_first = len(call.args) > 0 and weight is call.args[0]
    use = id(holder), call.name, weight.lineage.formula.history, is_first
    if (node := running_node()) is None:
        holder.checks.ungraded.add(use)
        return
    is_repeated = use in holder.checks.ungraded or any(each.requires_grad for each in signals)
    if is_hand_written(node) and not is_repeated:
        report(holder, Cause.BACKWARD, call.name)


def is_hand_written(node: Any) -> bool:
    """Tell whether an autograd node is that of an ``autograd.Function``, and not the compiler's."""
    return isinstance(node, FunctionCtx) and node.name() != "CompiledFunctionBackward"  # type: ignore[attr-defined]


class Tripwire:
    """Reports any gradient that reaches a weight before an operation on it has been seen.

    TorchScript, ``vmap`` and compiled extensions take a tensor without telling its subclass. All
    that shows of them is a gradient that no known use accounts for.
    """

    def __init__(self, holder: Holder, history: tuple[str, ...] = ()) -> None:
        self.holder, self.use, self.is_spent = holder, (id(holder), history), False
        self.hook: RemovableHandle | None = None

    def set(self, weight: Tensor) -> None:
        """Put the hook on the weight, once that takes a gradient."""
        checks = self.holder.checks
        if not (self.is_spent or self.hook or checks.is_blind) and weight.requires_grad:
            self.hook = weight.register_hook(partial(self._trip, _cause_if_unseen(weight)))
            checks.count_awaited(1)

    def take_off(self) -> None:
        """Remove the hook for good."""
        if self.hook and not self.is_spent:
            self.hook.remove()
            self.holder.checks.count_awaited(-1)
        self.holder.checks.seen.add(self.use)
        self.is_spent = True

    def _trip(self, cause: Cause, _: Tensor) -> None:
        if not self.holder.checks.is_blind:
            report(self.holder, cause)


def await_product(weight: Tensor, holder: Holder) -> None:
    """Set a tripwire on a ``DTensor``, of whose uses only its layer's own product can be seen."""
    if holder.sends_errors is None:
        holder.tripwire = holder.tripwire or Tripwire(holder)
        holder.tripwire.set(weight)


def check_mapped_factors(result: Any, call: Call, factors: list[Tensor]) -> None:
    """Report a weight that ``vmap`` has wrapped, in a product that another factor brought here."""
    for each in factors if torch.is_grad_enabled() and not is_compiling() else ():
        inner = each if isinstance(each, Traced) else debug_unwrap(each)
        is_mapped = inner is not each and is_weight(inner) and inner.lineage.formula.func is None
        if is_mapped and any(
            debug_unwrap(plain(x)).requires_grad for x in factors if x is not each
        ):
            refused(result, inner.lineage, call.name, Cause.UNSEEN)  # type: ignore[attr-defined]


def check_graph(outputs: Iterable[Tensor], holders: Mapping[Any, Holder]) -> bool:
    """Report each product of a parameter and a signal that torch has computed unseen.

    A tripwire misses that if the weight has other uses too. This reads the autograd graph of a
    whole pass, which takes too long to do on every step. ``holders`` are by their parameters.
    Returns whether it has found any.
    """
    pending: list[Any] = [each.grad_fn for each in outputs if each.grad_fn is not None]
    seen, is_found = {None, *pending}, False
    while pending:
        node = pending.pop()
        sources = {each for each, _ in node.next_functions}
        pending += sources - seen
        seen |= sources
        for weight in _multiplied_parameters(node):
            if weight in holders and not _accepts_backpropagation(holders[weight]):
                cause = _cause_if_unseen(weight)
                node.register_prehook(partial(_report_error, holders[weight], cause))
                is_found = True
    return is_found


def _multiplied_parameters(node: Any) -> Iterator[Tensor]:
    """Yield the parameters that one of torch's own products multiplies by a signal."""
    if is_hand_written(node) or is_routed_node(node) or not operations.is_product_node(node.name()):
        return
    has_addend = operations.name_of_node(node.name()) in operations.WITH_ADDEND
    factors = [each for each, _ in node.next_functions[has_addend:] if each is not None]
    for factor in factors:
        source = factor
        while len(source.next_functions) == 1 and operations.is_move_node(source.name()):
            source = source.next_functions[0][0]
        if hasattr(source, "variable") and any(
            x is not factor and is_signal_node(x) for x in factors
        ):
            yield source.variable


def _cause_if_unseen(weight: Tensor) -> Cause:
    return Cause.UNSEEN if type(weight) is Tensor or isinstance(weight, Traced) else Cause.SHARDED


def _report_error(holder: Holder, cause: Cause, _errors: Any) -> None:
    report(holder, cause)


def _accepts_backpropagation(holder: Holder) -> bool:
    is_exact = holder.copies_weight and holder.is_transported()
    return bool(holder.is_excluded or holder.backpropagates or is_exact)
