"""Follow tensors that hold a weight's numbers but have no feedback, in case they serve as weights.

``basis @ w`` may be an activity, or a new weight as in CondConv. Only its next product tells, so it
stays traced until then, as a *mixture*. It counts as that product's weight, and is refused, if

- the signature says so, as that of ``F.linear`` or of a convolution does;
- it is *fixed*, which means the same for any input, and the other factor is not; or
- it holds a whole matrix for each sample, which is applied to that sample.

A linear layer's output and a table's rows are nearly always activities. They count only in the
first case, and are let go at the next function that is more than a move, a gain or a shift.

A parameter without a B, such as a vector of gains, is a fixed mixture from the start.
"""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.compat import own_buffers
from torchsal.nn.routing import operations
from torchsal.nn.routing.call import Call, carries_errors
from torchsal.nn.routing.constants import is_held
from torchsal.nn.routing.lineage import Lineage, Role, is_fixed, is_weight, varies
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import Traced
from torchsal.nn.routing.usage import Holder


def serving_as_weight(call: Call, factors: list[Any]) -> Lineage | None:
    """Find the mixture that a product uses as its weight, if an error may have to cross it."""
    named: Any = operations.named_weights(call.name, call.args, call.kwargs)
    for factor in factors if named is None else named:
        role = factor.lineage.role if isinstance(factor, Traced) else Role.WEIGHT
        if role > Role.FIXED or role < (Role.MATRICES if named is None else Role.FIRST_OUTPUT):
            continue
        others = [each for each in factors if each is not factor]
        if named is not None:  # With a row for each sample, it is the other side of a contrast.
            is_contrast = len(others) > 0 and others[0].shape[-2:-1] == factor.shape[:1]
            counts = role > Role.FIRST_OUTPUT or not is_contrast
        elif factor.lineage.is_gain:
            is_a_gain = operations.only_scales(call.name, call.args, factors, factor)
            counts = not is_a_gain and not any(is_weight(each) for each in others)
        elif role == Role.MATRICES:
            counts = _is_applied_to_samples(call, factors, factor)
        else:
            counts = role == Role.FIXED
        is_state = call.kind == Kind.RECURRENT  # which takes an error from the second step on
        if counts and (is_state or any(varies(each) for each in others)):
            return factor.lineage
    return None


def role_of_output(input: Tensor) -> int:
    """Return the role of a layer's output for this input."""
    if is_fixed(input):
        return Role.GENERATED
    if input.requires_grad:
        return Role.OUTPUT
    return Role.GENERATED if is_held(input) else Role.FIRST_OUTPUT


def after_a_product(call: Call, weights: list[Any], signals: list[Any]) -> Lineage | None:
    """Describe a product's result. Without a weight, a fixed mixture may have gone into it."""
    sources = weights or [x for x in signals if isinstance(x, Traced) and is_fixed(x)]
    if len(sources) == 0:
        return None
    if call.kind == Kind.LAYER:
        role = min([role_of_output(each) for each in signals])
    elif all(
        is_fixed(each) or _is_a_basis(each, sources[0].lineage.holders[0]) for each in signals
    ):
        role = Role.FIXED
    else:
        role = Role.MATRICES if _makes_matrices(call, signals) else Role.MIXED
    # A convolution generates no weights from an input.
    is_activity = len(weights) == 0 or (call.kind == Kind.LAYER and call.name != "linear")
    if role < Role.GENERATED and (is_activity or not is_followed(role, call.name)):
        return None
    return Lineage(sources[0].lineage.holders[:1], role)


def is_followed(role: int, name: str = "") -> bool:
    """Tell whether a new mixture, the result of the operation of this name, is traced.

    Without gradients no error can follow, unless a fixed mixture is kept for later. In a compiled
    graph, layers' outputs are let go: they are most of any model's activities, and the compiler
    supports a tensor subclass only in part.
    """
    if role >= Role.GENERATED or not torch.is_grad_enabled():
        return role >= Role.GENERATED
    return not (is_dynamo_compiling() and (role < Role.MIXED or name in operations.WITH_ADDEND))


def is_on_activities(call: Call) -> bool:
    """Tell whether an operation without weights is a plain sum or nonlinearity of activities.

    Most are, and in a small model they are most of what tracing costs. They need no shapes.
    """
    if call.kind not in (Kind.SHIFT, Kind.UNKNOWN) or call.is_in_place:
        return False
    if call.name in operations.DIAGONALS or "out" in call.kwargs:
        return False
    roles = [each.lineage.role for each in call.mixtures if not each.lineage.is_gain]
    return len(roles) > 0 and max(roles) <= Role.MIXED


def passed_on(call: Call, result: Any) -> Any:
    """Trace the result of an operation on activities. This is a shortcut for :func:`after`."""
    source, least = None, Role.OUTPUT if call.kind == Kind.SHIFT else Role.MIXED
    for each in call.mixtures:
        if least <= each.lineage.role <= Role.MIXED:
            source, least = each, each.lineage.role
    if source is None or type(result) is not Tensor or not result.is_floating_point():
        return result
    if result.is_nested or result.ndim == 0 or any(result is each for each in call.others):
        return result
    return call.trace(result, _like(source, least)) if is_followed(least) else result


def after(call: Call, result: Tensor) -> Lineage | None:
    """Describe the result of any other operation, unless nothing of a weight is left in it.

    An operand that is broadcast against a larger one is only a gain or a shift, and is dropped. Of
    the rest, the result takes the highest role.
    """
    traced = call.weights + call.mixtures
    if call.kind == Kind.DETACH:
        return None if len(call.weights) > 0 else _like(traced[0], traced[0].lineage.role)
    is_real = result.is_floating_point() or result.is_complex()
    if not is_real or result.is_nested or result.numel() < 2 or call.name in operations.DIAGONALS:
        return None
    fixed = all(map(is_fixed, traced)) and _others_are_constant(call, result)
    if call.kind not in operations.MOVES and len(call.weights) + len(call.others) > 1:
        size = min(result.numel(), max([each.numel() for each in call.weights + call.others]))
        traced = [each for each in traced if each.numel() >= size] or (traced if fixed else [])

    source, role = None, Role.SCALED
    for each in traced:
        if (own := _role_after(call, each, result, fixed)) is not None:
            role = max(role, own)
            source = each if source is None or _blame(each) > _blame(source) else source
    if source is None or not (len(call.weights) > 0 or is_followed(role)):
        return None
    return _like(source, role)


def _like(source: Any, role: int) -> Lineage:
    return Lineage(source.lineage.holders[:1], role)


def _blame(source: Any) -> int:
    """Rank the operands by how well their parameter serves as the one that a refusal names."""
    return 2 * source.lineage.holders[0].has_feedback + (not is_weight(source))


def _role_after(call: Call, source: Any, result: Tensor, fixed: bool) -> int | None:
    """Return the role that one operand passes on, if it passes on any."""
    lineage = source.lineage
    role = lineage.role
    if role >= Role.MODULATED and (lineage.holders[0].looks_like_data or _is_picked(call, source)):
        return None
    if fixed:
        return min(role, Role.FIXED)
    if role <= Role.FOLDED or role == Role.GENERATED:
        if role == Role.SCALED or call.kind not in (*operations.MOVES, *operations.MODULATIONS):
            return None
        is_folded = call.kind == Kind.RESHAPE and result.shape[-1:] != source.shape[-1:]
        return Role.FOLDED if is_folded else min(role, Role.FOLDED)
    if call.kind == Kind.JOIN and (lineage.is_gain or role == Role.DATA):
        return None  # A token is put before a sequence.
    return Role.MATRICES if _keeps_matrices(call, source, result) else Role.MIXED


def _is_picked(call: Call, source: Tensor) -> bool:
    return call.kind == Kind.SELECT and source is call.args[0]


def _others_are_constant(call: Call, result: Tensor) -> bool:
    """Tell whether no input is among the operands, which may take no gradient either."""
    size = result.numel()
    has_a_body = call.kind != Kind.JOIN and any(
        each.numel() >= size for each in call.weights + call.mixtures
    )
    for each in call.others:
        if is_fixed(each) or each.numel() == 1 or not each.is_floating_point():
            continue
        if each.requires_grad or not ((has_a_body and each.numel() < size) or is_held(each)):
            return False
    return True


def _is_a_basis(tensor: Tensor, holder: Holder) -> bool:
    """Tell a matrix that mixes a weight from an input, though neither takes an error.

    It is square, so that the result has the weight's shape, or a converted model holds it.
    """
    if isinstance(tensor, Traced) or tensor.is_nested:
        return False
    if tensor.ndim == 2 and tensor.shape[0] == tensor.shape[1] > 1:
        return not carries_errors(tensor)  # It may be learned, as in U @ diag(s) @ V.
    if tensor.requires_grad:
        return False
    if is_dynamo_compiling():  # It knows only the tensors that the traced code has read.
        owner = holder.home[0] if holder.has_feedback else holder.owner
        return any(tensor is each for each in own_buffers(owner).values())
    return is_held(tensor)


def _makes_matrices(call: Call, signals: list[Tensor]) -> bool:
    """Tell whether a product leaves the weight's matrices whole, as its last two dimensions.

    Attention's keys differ from that in having a row for each token, and the outputs of a stack of
    experts in that a side of each matrix has been summed over.
    """
    if call.name != "einsum":
        return call.kind == Kind.SCALE and call.weights[0].ndim > 1
    factors = operations.factors_of(call.name, call.args, call.kwargs)
    *terms, result = operations.einsum_terms(call.name, call.args, factors)
    pairs = list(zip(terms, factors, strict=False))
    taken = "".join([term for term, x in pairs if any(x is each for each in signals)])
    sides = "".join([term[-2:] for term, x in pairs if is_weight(x)])
    return len(result) > 1 and not any(letter in taken for letter in result[-2:] + sides)


def _keeps_matrices(call: Call, source: Any, result: Tensor) -> bool:
    """Tell whether an operation that is no product leaves whole matrices of W's numbers."""
    role = source.lineage.role
    if role == Role.MODULATED:  # x + positions is no matrix.
        has_matrices = operations.kind_of(source.lineage.formula.history[-1]) != Kind.SHIFT
    else:
        has_matrices = role in (Role.MATRICES, Role.WEIGHT)
    if not (has_matrices or call.kind == Kind.RESHAPE) or result.layout != torch.strided:
        return False
    if result.ndim < 2 or source.ndim == 0 or 1 in result.shape[-2:]:
        return False
    if call.kind == Kind.RESHAPE and source.shape[-1] == result.shape[-2] * result.shape[-1]:
        return True
    if call.kind == Kind.TRANSPOSE:
        return source.stride()[:-2] == result.stride()[:-2]
    if call.kind == Kind.SUM and max([-3, *operations.summed_dims(call.args, call.kwargs)]) > -3:
        return False
    # Positions are added to a sequence, and a state-space model decays a whole state.
    has_words = any(each.lineage.holders[0].looks_like_data for each in call.mixtures)
    is_position = call.kind == Kind.SHIFT and role == Role.WEIGHT and (result.ndim > 2 or has_words)
    is_decay = call.kind == Kind.SCALE and any(
        each is not source and each.numel() == result.numel() for each in call.others
    )
    return has_matrices and source.shape[-2:] == result.shape[-2:] and not (is_position or is_decay)


def _is_applied_to_samples(call: Call, factors: list[Tensor], matrices: Tensor) -> bool:
    """Tell whether each sample of the other factor meets a matrix of its own."""
    *terms, result = operations.einsum_terms(call.name, call.args, factors)
    if len(factors) != 2:
        return False
    if len(terms) == 0:
        is_paired = matrices.ndim == 2 or factors[0].shape[:-2] == factors[1].shape[:-2]
        return is_paired and call.name in operations.MATRIX_PRODUCTS
    own, other = terms if factors[0] is matrices else terms[::-1]
    summed, kept = ([letter in term for letter in own[-2:]] for term in (other, result))
    return sum(summed) == sum(kept) == 1 and all(letter in other for letter in own[:-2])
