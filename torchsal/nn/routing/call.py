"""One operation on traced tensors, with its arguments sorted into weights and other tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.nn.routing import operations
from torchsal.nn.routing.formula import Formula
from torchsal.nn.routing.functional import is_routed_node
from torchsal.nn.routing.lineage import Lineage
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import (
    Traced,
    is_parameter,
    is_transformed,
    numbers_of,
    plain_arguments,
    run_plainly,
    tensors_among,
    untrace,
)
from torchsal.nn.routing.usage import Holder

#: Under this key, an autograd node's metadata tells whether its result is known to be a signal.
IS_SIGNAL = "torchsal: is a signal"


class Call:
    """An operation with at least one traced argument.

    ``trace`` turns a plain result and its lineage into a traced tensor.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        operation: operations.Operation,
        args: Any,
        kwargs: dict[str, Any],
        trace: Callable[[Tensor, Lineage], Traced],
    ) -> None:
        self.func, self.args, self.kwargs, self.trace = func, args, kwargs, trace
        self.name, self.kind, self.is_in_place = operation
        #: The tensors that give values to the result: the weights, and all others.
        self.weights: list[Traced] = []
        self.others: list[Tensor] = []
        #: Those of the others that are traced too.
        self.mixtures: list[Traced] = []
        givers = args[:1] if self.name in operations.LIKE_ANOTHER else (*args, *kwargs.values())
        for each in tensors_among(givers):
            if not isinstance(each, Traced):
                self.others.append(each)
            elif each.lineage.formula is None:
                self.others.append(each)
                self.mixtures.append(each)
            # Without autograd history, an outdated weight is a snapshot or a running average, and
            # a constant from here on. But nn.Parameter(tensor) insists that detach keeps its class.
            elif self.kind != Kind.DETACH and is_outdated(each) and each.is_leaf:
                untrace(each)
                self.others.append(each)
            else:
                self.weights.append(each)

    @property
    def first(self) -> Formula:
        """The formula of the first weight."""
        return self.weights[0].lineage.formula

    @property
    def holders(self) -> tuple[Holder, ...]:
        """The layers that hold the Bs of all of the weights, each once."""
        found: tuple[Holder, ...] = ()
        for each in self.weights:
            found += tuple([x for x in each.lineage.holders if not any(x is old for old in found)])
        return found

    @property
    def needs_routing(self) -> bool:
        """Whether B or a substrate can bear on the result."""
        return torch.is_grad_enabled() or any(each.lineage.is_placed for each in self.weights)

    def run(self) -> Any:
        """Run the operation on the stored numbers, and leave other tensor subclasses in effect."""
        # Torch 2.11 runs a graph with subclasses switched on, so it would be traced a second time.
        needs_plain = is_dynamo_compiling() and not self.is_in_place and "out" not in self.kwargs
        for each in self.others:
            if type(each) not in (Tensor, nn.Parameter) and not isinstance(each, Traced):
                needs_plain = True
        if needs_plain:
            args, kwargs = plain_arguments(self.args, self.kwargs)
            return self.func(*args, **kwargs)
        return run_plainly(self.func, self.args, self.kwargs)

    def replacing(self, args: Any, kwargs: dict[str, Any]) -> "Call":
        """Return the same operation on other arguments."""
        return Call(self.func, (self.name, self.kind, self.is_in_place), args, kwargs, self.trace)


def is_parameter_memory(weight: Traced) -> bool:
    """Tell whether a change of this weight is a change of its parameter, as for ``W.data``."""
    if is_parameter(weight) or is_compiling():
        return is_parameter(weight)
    values = numbers_of(weight)
    return not is_transformed(values) and any(
        not is_transformed(each) and each.untyped_storage() is values.untyped_storage()
        for each in map(numbers_of, weight.lineage.holders[0].sources())
    )


def is_outdated(weight: Traced) -> bool:
    """Tell whether W has changed since this copy or function of it was made. A view never is."""
    lineage = weight.lineage
    if lineage.made_at is None or is_dynamo_compiling():
        return False
    return lineage.made_at != lineage.changes and not is_parameter_memory(weight)


def carries_errors(tensor: Tensor) -> bool:
    """Tell whether a tensor that is no weight stems from the model's input, and takes an error.

    Its autograd graph decides. It does if the graph holds a product, a look-up or a leaf that is no
    parameter, however long the way there. The search ends at scalars that were made of weights,
    such as a quantiser's step. The compiler hides the graph, so there any gradient counts.
    """
    if is_parameter(tensor) or (isinstance(tensor, Traced) and tensor.lineage.is_gain):
        return False
    if is_dynamo_compiling() or not tensor.requires_grad:
        return tensor.requires_grad
    return tensor.grad_fn is None or is_signal_node(tensor.grad_fn)


def is_signal_node(start: Any) -> bool:
    """Answer :func:`carries_errors` for an autograd node's result."""
    pending, seen = [start], {start}
    while pending:
        node = pending.pop()
        if (verdict := node.metadata.get(IS_SIGNAL)) is False:
            continue
        is_input = hasattr(node, "variable") and not is_parameter(node.variable)
        if verdict or is_input or is_routed_node(node) or _makes_a_signal(node.name()):
            start.metadata[IS_SIGNAL] = True
            return True
        sources = [each for each, _ in node.next_functions if each is not None and each not in seen]
        seen.update(sources)
        pending += sources
    return False


def _makes_a_signal(node_name: str) -> bool:
    is_look_up = node_name.startswith(("Embedding", "Index"))
    may_hide_a_product = any(x in node_name for x in ("Compiled", "ApplyTemplate", "torch::jit"))
    return is_look_up or may_hide_a_product or operations.is_product_node(node_name)
