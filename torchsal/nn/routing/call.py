"""One operation on traced weights, with its arguments sorted into weights and other tensors."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.nn.routing import operations
from torchsal.nn.routing.lineage import Lineage
from torchsal.nn.routing.untraced import Traced, plain, tensors_among, untrace
from torchsal.nn.routing.usage import Holder, is_transformed


class Call:
    """An operation with at least one traced argument.

    Args:
        func: The function that torch was asked to run.
        name: Its name, as ``operations.name_of`` gives it.
        args: Its positional arguments.
        kwargs: Its keyword arguments.
        traced: Turns a plain result and its lineage into a traced tensor.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        name: str,
        args: Any,
        kwargs: dict[str, Any],
        traced: Callable[[Tensor, Lineage], Tensor],
    ) -> None:
        self.func, self.name, self.args, self.kwargs, self.traced = func, name, args, kwargs, traced
        #: The tensors that give values to the result: the traced ones, and the others.
        self.weights: list[Traced] = []
        self.others: list[Tensor] = []
        givers = args[:1] if name in operations.LIKE_ANOTHER else (*args, *kwargs.values())
        for each in tensors_among(givers):
            # nn.Parameter(tensor) insists that detach() keeps the tensor's class.
            if isinstance(each, Traced) and _has_expired(each) and name not in operations.DETACHING:
                untrace(each)
            (self.weights if isinstance(each, Traced) else self.others).append(each)  # type: ignore[arg-type]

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
    def is_placed(self) -> bool:
        """Whether any of the weights lies on a substrate."""
        return any(each.lineage.is_placed for each in self.weights)


def is_view_of_a_parameter(tensor: Traced) -> bool:
    """Tell whether a traced tensor shares the memory of its parameter, as ``W.data`` does.

    Args:
        tensor: A traced tensor.

    Returns:
        Whether a change of the one is a change of the other.
    """
    values, sources = plain(tensor), map(plain, tensor.lineage.holders[0].sources())
    return not is_transformed(values) and any(
        not is_transformed(each) and each.untyped_storage() is values.untyped_storage()
        for each in sources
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
    if lineage.made_at != lineage.changes and not is_view_of_a_parameter(tensor):
        lineage.is_outdated = True
    return lineage.is_outdated and tensor.is_leaf
