"""What a tensor was made of, as far as that decides whether it may serve as a weight.

This is the observer's record. It shares no state with the tracer, and is more suspicious: it
follows a weight's values also through products and signals, where the tracer lets go of them.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchsal.nn.tracing import operations

Names = frozenset[str]


class Origin(NamedTuple):
    """The weights that went into a tensor, by name, in three degrees of closeness."""

    #: The tensor is a function of these. A signal has at most scaled or shifted it.
    weights: Names = Names()
    #: It was mixed from these, as ``coefficients @ W`` is. That may be an activity or a new weight,
    #: so it counts as a weight only in a place that a function's signature calls one.
    mixed: Names = Names()
    #: It is the output of these linear layers or tables. That counts as a weight in such a place
    #: only if it is fixed, or if its features were folded into a matrix, as a hypernetwork's are.
    emitted: Names = Names()
    #: Whether the model's input or a product went into it.
    signal: bool = False
    #: Whether it is the same for any input, although a product went into it.
    is_fixed: bool = False
    is_folded: bool = False

    @property
    def varies(self) -> bool:
        """Whether it depends on the model's input."""
        return self.signal and not self.is_fixed

    @property
    def as_a_named_weight(self) -> Names:
        """The weights that errors cross if the tensor is passed as ``F.linear``'s weight."""
        is_generated = self.is_fixed or self.is_folded
        return self.weights | self.mixed | (self.emitted if is_generated else Names())


class Operand(NamedTuple):
    """A tensor among an operation's arguments."""

    tensor: Tensor
    origin: Origin


def union(names: Iterable[Names]) -> Names:
    """Return all of these names as one set."""
    return Names().union(*names)


def after_a_product(name: str, crossed: Names, operands: Sequence[Operand]) -> Origin:
    """Return the origin of the result of a product with, or a look-up in, ``crossed``."""
    signal = Origin(signal=True, is_fixed=not any(each.origin.varies for each in operands))
    if name == "linear" or name in operations.LOOK_UPS or name in operations.SELECTIONS:
        return signal._replace(emitted=crossed)
    if name in operations.PRODUCTS and name not in operations.WEIGHT_POSITIONS:
        return signal._replace(mixed=crossed)
    return signal


def after_another_operation(
    name: str, operands: Sequence[Operand], result: Tensor, data: Names, vectors: Names
) -> Origin:
    """Return the origin of the result of an operation that is no product.

    Args:
        name: The operation's name.
        operands: The tensors that give values to the result.
        result: The result.
        data: The names of the parameters that look like data.
        vectors: The names of the parameters that have no B because of their shape.

    Returns:
        The origin.
    """
    if name in operations.SELECTIONS and len(operands) > 1:
        return _after_a_selection(name, operands, result, data)
    # An operand that is broadcast against one of the result's size is only a gain or a shift.
    origins = [each.origin for each in operands]
    body = [each.origin for each in operands if each.tensor.numel() >= result.numel()]
    body = body if body and name not in operations.MOVES else origins
    weights = union(each.weights for each in body)
    if not any(each.signal for each in origins):
        return Origin(weights or union(each.weights for each in origins) - vectors)

    weights -= data
    mixed, emitted = union(x.mixed for x in body), union(x.emitted for x in body)
    is_fixed, is_folded = not any(x.varies for x in origins), any(x.is_folded for x in body)
    if name in operations.RESHAPES:
        is_folded = is_folded or result.shape[-1:] != operands[0].tensor.shape[-1:]
    elif name not in operations.TRANSPOSES and not _only_modulates(name, operands):
        mixed, weights = mixed | weights, Names()
    if not is_fixed and name not in operations.MOVES | operations.MODULATIONS:
        emitted = Names()
    return Origin(weights, mixed, emitted, True, is_fixed, is_folded)


def _only_modulates(name: str, operands: Sequence[Operand]) -> bool:
    """Tell whether the weights are scaled, or shifted by a signal for the first time."""
    if name in operations.SUMS:
        return not any(each.origin.weights and each.origin.signal for each in operands)
    return name in operations.MODULATIONS


def _after_a_selection(
    name: str, operands: Sequence[Operand], result: Tensor, data: Names
) -> Origin:
    """Indices pick from a signal, from a table, or among experts."""
    table, source = operands[0]
    if source.signal or not source.weights:
        is_signal = any(each.origin.signal for each in operands)
        return Origin(mixed=source.mixed | source.weights, signal=is_signal)
    if table.ndim == 2 and (result.ndim > 2 or source.weights <= data):
        return after_a_product(name, source.weights, operands)
    return Origin(source.weights)
