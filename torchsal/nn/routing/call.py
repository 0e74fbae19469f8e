"""One operation on traced tensors, with its arguments sorted into weights and other tensors."""

from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.nn.routing import operations
from torchsal.nn.routing.functional import is_routed_node
from torchsal.nn.routing.lineage import Lineage
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import (
    Traced,
    is_parameter,
    plain,
    plain_arguments,
    run_plainly,
    tensors_among,
    untrace,
)
from torchsal.nn.routing.usage import Holder, is_transformed

# Under this key, an autograd node's metadata tells whether its result is known to be a signal.
_IS_SIGNAL = "torchsal: is a signal"


class Call:
    """An operation with at least one traced argument.

    Args:
        func: The function that torch was asked to run.
        operation: Its name, its kind, and whether it works in place.
        args: Its positional arguments.
        kwargs: Its keyword arguments.
        traced: Turns a plain result and its ``Lineage`` or ``Mixture`` into a traced tensor.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        operation: operations.Operation,
        args: Any,
        kwargs: dict[str, Any],
        traced: Callable[[Tensor, Any], Traced],
    ) -> None:
        self.func, self.args, self.kwargs, self.traced = func, args, kwargs, traced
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
            elif not isinstance(each.lineage, Lineage):
                self.others.append(each)
                self.mixtures.append(each)
            # nn.Parameter(tensor) insists that detach() keeps the tensor's class.
            elif self.kind != Kind.DETACH and _has_expired(each):
                untrace(each)
                self.others.append(each)
            else:
                self.weights.append(each)

    @property
    def first(self) -> Lineage:
        """The lineage of the first weight."""
        return self.weights[0].lineage

    @property
    def holders(self) -> list[Holder]:
        """The layers that hold the Bs of all of the weights, each once."""
        found: list[Holder] = []
        for each in self.weights:
            found += [new for new in each.lineage.holders if not any(new is old for old in found)]
        return found

    @property
    def needs_routing(self) -> bool:
        """Whether B or a substrate can bear on the result."""
        return torch.is_grad_enabled() or any(each.lineage.is_placed for each in self.weights)

    def run(self) -> Any:
        """Run the operation on the stored numbers, and leave other tensor subclasses in effect."""
        for each in self.others:
            if type(each) not in (Tensor, nn.Parameter) and not isinstance(each, Traced):
                args, kwargs = plain_arguments(self.args, self.kwargs)
                return self.func(*args, **kwargs)
        return run_plainly(self.func, self.args, self.kwargs)

    def replacing(self, args: Any, kwargs: dict[str, Any]) -> "Call":
        """Return the same operation on other arguments."""
        return Call(self.func, (self.name, self.kind, self.is_in_place), args, kwargs, self.traced)


def is_weight(value: Any) -> TypeGuard[Traced]:
    """Tell whether something is a traced tensor that has a feedback."""
    return isinstance(value, Traced) and isinstance(value.lineage, Lineage)


def is_parameter_memory(tensor: Traced) -> bool:
    """Tell whether a change of this weight is a change of its parameter, as for ``W.data``."""
    if is_parameter(tensor) or is_compiling():
        return is_parameter(tensor)
    with torch.no_grad():
        values = plain(tensor)
        return not is_transformed(values) and any(
            not is_transformed(each) and each.untyped_storage() is values.untyped_storage()
            for each in map(plain, tensor.lineage.holders[0].sources())
        )


def _has_expired(tensor: Traced) -> bool:
    """Tell whether a tensor has turned from a weight into a constant.

    A copy of W, or a function of it, is outdated once W has changed. If it has no autograd history,
    it is then a snapshot or a running average, and a constant from here on. If it has one, it still
    trains W, and so keeps its B. A view of W changes with W, and is never outdated.
    """
    lineage = tensor.lineage
    if lineage.made_at is None or is_dynamo_compiling():
        return False
    if lineage.made_at != lineage.changes and not is_parameter_memory(tensor):
        lineage.is_outdated = True
    return lineage.is_outdated and tensor.is_leaf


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
    node: Any = tensor.grad_fn
    if node is not None and _IS_SIGNAL not in node.metadata:
        node.metadata[_IS_SIGNAL] = _has_a_signal_before(node)
    return node is None or node.metadata[_IS_SIGNAL]


def note_constant(scalar: Tensor, call: Call) -> None:
    """Record on a scalar's autograd node if it was computed from weights alone."""
    node: Any = None if is_dynamo_compiling() else scalar.grad_fn
    is_modulated = any(each.lineage.is_modulated for each in call.weights)
    if node is not None and not is_modulated and not any(map(carries_errors, call.others)):
        node.metadata[_IS_SIGNAL] = False


def _has_a_signal_before(start: Any) -> bool:
    pending, seen = [start], {start}
    while pending:
        node = pending.pop()
        if (verdict := node.metadata.get(_IS_SIGNAL)) is False:
            continue
        is_input = hasattr(node, "variable") and not is_parameter(node.variable)
        if verdict or is_input or is_routed_node(node) or _makes_a_signal(node.name()):
            return True
        sources = [each for each, _ in node.next_functions if each is not None and each not in seen]
        seen.update(sources)
        pending += sources
    return False


def _makes_a_signal(node_name: str) -> bool:
    is_look_up = node_name.startswith(("Embedding", "Index"))
    may_hide_a_product = any(x in node_name for x in ("Compiled", "ApplyTemplate", "torch::jit"))
    return is_look_up or may_hide_a_product or operations.is_product_node(node_name)
