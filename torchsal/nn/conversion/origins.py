"""What a tensor was made of, as far as that decides whether it may serve as a weight.

This is the observer's record. It shares no state with the tracer, and is more suspicious: it
follows a weight's values also through products and signals, where the tracer lets go of them.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.nn.routing import operations

Names = frozenset[str]


class Origin(NamedTuple):
    """The weights that went into a tensor, by name, in three degrees of closeness."""

    #: The tensor is a function of these. A signal has at most scaled or shifted it.
    weights: Names = Names()
    #: It was mixed from these, as ``coefficients @ W`` is. That may be an activity or a new weight,
    #: so it counts as a weight only in a place that a function's signature calls one.
    mixed: Names = Names()
    #: It is the output of these linear layers or tables. That counts as a weight in such a place
    #: only if it is fixed, or is *folded*: a table's rows, or features that were reshaped into a
    #: matrix, as a hypernetwork's are.
    emitted: Names = Names()
    #: Whether the model's input or a product went into it.
    signal: bool = False
    #: Whether it is the same for any input, although a product went into it.
    is_fixed: bool = False
    is_folded: bool = False
    #: Whether its last two dimensions both stem from the weights that it was mixed from. Then it
    #: holds a whole matrix for each sample, where attention's keys have a row for each token.
    holds_matrices: bool = False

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


def after_a_product(
    name: str, crossed: Names, operands: Sequence[Operand], equation: object = None
) -> Origin:
    """Return the origin of the result of a product or a look-up.

    Args:
        name: The operation's name.
        crossed: The weights that it multiplies by, or the table.
        operands: Its tensors.
        equation: Its first argument, which matters for ``einsum``.

    Returns:
        The origin.
    """
    signal = Origin(signal=True, is_fixed=not any(each.origin.varies for each in operands))
    if name == "linear" or name in operations.LOOK_UPS or name in operations.SELECTIONS:
        return signal._replace(emitted=crossed, is_folded=name != "linear")
    if name not in operations.PRODUCTS or name in operations.WEIGHT_POSITIONS:
        return signal
    *terms, result = _einsum_terms(equation, operands)
    of_signals = "".join(x for x, each in zip(terms, operands, strict=False) if each.origin.signal)
    holds_matrices = len(result) > 1 and set(result[-2:]).isdisjoint(of_signals)
    return signal._replace(mixed=crossed, holds_matrices=holds_matrices)


def sample_matrices(name: str, factors: Sequence[Operand], equation: object) -> list[Operand]:
    """Return those factors of a product that apply a mixed matrix of its own to each sample."""
    *terms, result = _einsum_terms(equation, factors)
    if len(factors) != 2 or not (terms or name in operations.MATRIX_PRODUCTS):
        return []
    found = []
    for at, (own, other) in enumerate((factors, factors[::-1])):
        if terms:
            samples, neurons, rest = terms[at][:-2], terms[at][-2:], terms[1 - at]
            is_applied = {x in rest for x in neurons} == {x in result for x in neurons} == {0, 1}
            is_applied = is_applied and set(samples) <= set(rest)
        else:
            is_applied = own.tensor.shape[:-2] == other.tensor.shape[:-2]
        found += [own] if is_applied and own.origin.holds_matrices and own.origin.mixed else []
    return found


def _einsum_terms(equation: object, operands: Sequence[Operand]) -> list[str]:
    """Return an equation's term for each operand and for the result, or else one empty term."""
    text = equation.replace(" ", "").replace("...", ".") if isinstance(equation, str) else ""
    terms = text.replace("->", ",").split(",")
    return terms if "->" in text and len(terms) == len(operands) + 1 else [""]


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
    # A single number that depends on the input, such as a scale, leaves a weight what it is.
    if not any(x.origin.signal and not (weights and x.tensor.numel() == 1) for x in operands):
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
    holds_matrices = bool(mixed) and any(_keeps_matrices(name, x, result) for x in operands)
    return Origin(weights, mixed, emitted, True, is_fixed, is_folded, holds_matrices)


def _keeps_matrices(name: str, operand: Operand, result: Tensor) -> bool:
    """Tell whether the result's last two dimensions stem from the weights in this operand."""
    tensor, origin = operand
    if result.ndim < 2 or 1 in result.shape[-2:] or result.layout != torch.strided:
        return False
    if name in operations.TRANSPOSES:
        return origin.holds_matrices and tensor.stride()[:-2] == result.stride()[:-2]
    if name in operations.RESHAPES and tensor.shape[-1:] == (result.shape[-2:].numel(),):
        return bool(origin.mixed)
    is_sum_of_experts = name == "sum" and bool(origin.weights)
    return (origin.holds_matrices or is_sum_of_experts) and tensor.shape[-2:] == result.shape[-2:]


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
    if not source.weights and not any(each.origin.signal for each in operands):
        return Origin(union(each.origin.weights for each in operands))  # a quantiser's levels
    if source.signal or not source.weights:
        return Origin(mixed=source.mixed | source.weights, signal=True)
    if table.ndim == 2 and (result.ndim > 2 or source.weights <= data):
        return after_a_product(name, source.weights, operands)
    return Origin(source.weights)
