"""Follow tensors that hold a weight's numbers but have no feedback, in case they serve as weights.

``basis @ w`` may be an activity, or a new weight as in CondConv. Only its next product tells, so it
stays traced until then, as a *mixture*. It counts as that product's weight, and is refused, if

- the signature says so, as that of ``F.linear`` or of a convolution does;
- it is *fixed*, which means the same for any input, and the other factor is not; or
- it holds a whole matrix for each sample, which is applied to that sample.

A linear layer's output and a table's rows are nearly always activities. They count only in the
first case, and only if they are fixed or have been folded into a matrix, as by a hypernetwork.

A parameter without a B, such as a vector of gains, is a fixed mixture from the start.
"""

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.compat import base_of, own_buffers
from torchsal.nn.routing import operations
from torchsal.nn.routing.bypass import Cause
from torchsal.nn.routing.call import Call, is_weight
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import Traced, is_parameter
from torchsal.nn.routing.usage import Holder, is_transformed

#: How much of a weight a mixture holds: only a gain, a layer's output, or anything more.
SCALED, OUTPUT, MIXED = range(3)


class Mixture:
    """The record on a traced tensor that has no feedback. It is never changed.

    Args:
        holder: The record of the weight that went into it. Of several, this is one.
        role: ``SCALED``, ``OUTPUT`` or ``MIXED``.
        is_fixed: Whether it is the same for any input.
        is_folded: Whether an output's features have been reshaped, or it holds a table's rows.
        holds_matrices: Whether its last two dimensions both stem from the weight. Attention's keys
            differ from that in having a row for each token.
        is_root: Whether it is a parameter itself.
    """

    # What the tracer asks of a ``Lineage`` too.
    is_seen, is_placed = True, False

    def __init__(
        self,
        holder: Holder,
        role: int,
        is_fixed: bool = False,
        is_folded: bool = False,
        holds_matrices: bool = False,
        is_root: bool = False,
    ) -> None:
        self.holders, self.role, self.is_fixed = (holder,), role, is_fixed
        self.is_folded, self.holds_matrices, self.is_root = is_folded, holds_matrices, is_root

    @property
    def is_gain(self) -> bool:
        """Whether it was made of parameters without a B alone."""
        return self.is_fixed and not self.holders[0].has_feedback

    @property
    def cause(self) -> Cause:
        """Why it cannot be routed as a weight."""
        if self.holders[0].has_feedback:
            return Cause.MIXTURE
        return Cause.TABLE if self.holders[0].looks_like_data else Cause.VECTOR

    def note_compiled_use(self) -> None:
        """Do nothing, since no gradient of a mixture is awaited."""


def is_followed(mixture: Mixture, name: str) -> bool:
    """Tell whether a new mixture, the result of the operation of this name, is traced.

    Without gradients no error can follow, unless a fixed mixture is kept for later. In a compiled
    graph, layers' outputs are let go: they are most of any model's activities, and the compiler
    supports a tensor subclass only in part.
    """
    is_an_output = mixture.role == OUTPUT or name in operations.WITH_ADDEND
    is_wanted = torch.is_grad_enabled() and not (is_an_output and is_dynamo_compiling())
    return mixture.is_fixed or is_wanted


def is_fixed(tensor: Tensor) -> bool:
    """Tell whether a tensor is known to be the same for any input."""
    if not isinstance(tensor, Traced):
        return is_parameter(tensor)
    lineage = tensor.lineage
    if isinstance(lineage, Mixture):
        return lineage.is_fixed
    return not lineage.is_modulated and (lineage.func is None or not lineage.looks_like_data)


def varies(tensor: Tensor) -> bool:
    """Tell whether a tensor may depend on the input, and an error may be sent back to it."""
    if is_fixed(tensor):
        return False
    return tensor.requires_grad or (not is_dynamo_compiling() and is_transformed(tensor))


def serving_as_weight(call: Call, factors: list[Tensor]) -> Mixture | None:
    """Find the mixture that a product uses as its weight, if an error may have to cross it."""
    named = operations.named_weights(call.name, call.args, call.kwargs)
    for factor in factors if named is None else named:
        mixture = _mixture_in(factor)
        if mixture is None or mixture.role == SCALED:
            continue
        if named is None and not (mixture.is_fixed or mixture.holds_matrices):
            continue
        others = [each for each in factors if each is not factor]
        if named is not None:
            counts = mixture.role == MIXED or mixture.is_fixed or mixture.is_folded
        elif mixture.is_gain:
            is_a_gain = operations.only_scales(call.name, call.args, factors, factor)
            counts = not is_a_gain and not any(is_weight(each) for each in others)
        else:
            is_applied = mixture.holds_matrices and _is_applied_to_samples(call, factors, factor)
            counts = mixture.role == MIXED and (mixture.is_fixed or is_applied)
        is_state = call.kind == Kind.RECURRENT  # which takes an error from the second step on
        if counts and (is_state or any(varies(each) for each in others)):
            return mixture
    return None


def after_a_product(call: Call, holder: Holder, signals: list[Tensor]) -> Mixture | None:
    """Describe the result of a product of a weight, or a vector, with these signals."""
    if call.kind == Kind.LAYER:
        fixed = all(is_fixed(each) for each in signals)
        return Mixture(holder, OUTPUT, fixed) if fixed or call.name == "linear" else None
    fixed = all(is_fixed(each) or _is_a_basis(each, holder) for each in signals)
    holds_matrices = False
    if call.kind == Kind.SCALE:
        holds_matrices = all(dim < -2 for dim in operations.varying_dims(signals[0]))
    elif call.name == "einsum":
        factors = operations.factors_of(call.name, call.args, call.kwargs)
        *terms, result = operations.einsum_terms(call.name, call.args, factors)
        pairs = zip(terms, factors, strict=False)
        taken = "".join([term for term, x in pairs if any(x is each for each in signals)])
        holds_matrices = len(result) > 1 and not any(letter in taken for letter in result[-2:])
    return Mixture(holder, MIXED, fixed, False, holds_matrices)


def after(call: Call, result: Tensor) -> Mixture | None:
    """Describe the result of any other operation, unless nothing of a weight is left in it."""
    if call.kind == Kind.DETACH and call.mixtures:
        return call.mixtures[0].lineage
    is_wanted = len(call.weights) > 0 and torch.is_grad_enabled()
    is_wanted = is_wanted or any(is_fixed(each) for each in call.weights)
    for each in call.mixtures:
        is_wanted = is_wanted or (each.lineage.role != SCALED and is_followed(each.lineage, ""))
    if not is_wanted:
        return None
    return _after(call, result)


def inside(call: Call, result: Tensor) -> Mixture | None:
    """Find a mixture that went into a weight as a whole, as in ``v + basis @ w``."""
    for each in call.weights + call.mixtures:
        mixture = _mixture_in(each)
        if mixture is None or mixture.role == SCALED or not mixture.holders[0].has_feedback:
            continue
        if is_weight(each) or call.kind == Kind.JOIN or each.numel() == result.numel():
            return mixture
    return None


def _after(call: Call, result: Tensor) -> Mixture | None:
    """An operand that is broadcast against the others is only a gain or a shift, and is dropped."""
    is_real = result.is_floating_point() or result.is_complex()
    if result.is_nested or not is_real or (size := result.numel()) < 2:
        return None
    if call.name in operations.DIAGONALS:
        return None
    is_move, traced = call.kind in operations.MOVES, call.weights + call.mixtures
    whole = [each for each in traced if each.numel() >= size]
    fixed = all(map(is_fixed, traced))
    for each in call.others if fixed else ():
        is_small = each.numel() < size and len(whole) > 0 and call.kind != Kind.JOIN
        is_constant = is_fixed(each) or each.numel() == 1 or not each.is_floating_point()
        fixed = fixed and (is_constant or (is_small and not each.requires_grad))

    best, source = None, result
    for each in traced if is_move or (fixed and len(whole) == 0) else whole:
        mixture = each.lineage
        if not isinstance(mixture, Mixture):
            mixture = _mixture_of_a_weight(each, call)
        if mixture is None or not _survives(mixture, call, fixed):
            continue
        if best is None or _rank(mixture) > _rank(best):
            best, source = mixture, each
    if best is None:
        return None
    is_reshaped = call.kind == Kind.RESHAPE and result.shape[-1:] != source.shape[-1:]
    state = fixed, best.is_folded or is_reshaped, _keeps_matrices(call, source, best, result)
    if state == (best.is_fixed, best.is_folded, best.holds_matrices) and not best.is_root:
        return best
    return Mixture(best.holders[0], best.role, *state)


def _mixture_of_a_weight(weight: Traced, call: Call) -> Mixture | None:
    holder, is_data = weight.lineage.holders[0], weight.lineage.looks_like_data
    if holder.looks_like_data or (call.kind == Kind.SELECT and weight is call.args[0]):
        return None
    return Mixture(holder, MIXED, holds_matrices=call.kind == Kind.SUM or not is_data)


def _survives(mixture: Mixture, call: Call, fixed: bool) -> bool:
    if fixed or mixture.role == SCALED:
        return mixture.role != SCALED
    if mixture.is_gain and call.kind in operations.MOVES:  # A token is put before a sequence.
        return False
    return mixture.role == MIXED or call.kind in (*operations.MOVES, *operations.MODULATIONS)


def _rank(mixture: Mixture) -> int:
    return 4 * mixture.holders[0].has_feedback + 2 * (mixture.role == MIXED) + mixture.is_folded


def _keeps_matrices(call: Call, source: Tensor, mixture: Mixture, result: Tensor) -> bool:
    if mixture.role != MIXED or not (mixture.holds_matrices or call.kind == Kind.RESHAPE):
        return False
    if result.ndim < 2 or result.layout != torch.strided:
        return False
    rows, columns = result.shape[-2:]
    if rows == 1 or columns == 1 or source.ndim == 0:
        return False
    if call.kind == Kind.TRANSPOSE:
        return mixture.holds_matrices and source.stride()[:-2] == result.stride()[:-2]
    if call.kind == Kind.RESHAPE and source.shape[-1] == rows * columns:
        return True
    return mixture.holds_matrices and source.shape[-2:] == result.shape[-2:]


def _mixture_in(tensor: Tensor) -> Mixture | None:
    if not isinstance(tensor, Traced):
        return None
    return tensor.lineage if isinstance(tensor.lineage, Mixture) else tensor.lineage.mixture


def _is_a_basis(tensor: Tensor, holder: Holder) -> bool:
    """Tell a constant that mixes a weight from an input, though neither takes a gradient.

    It is square, so that the result has the weight's shape, or the weight's module holds it.
    """
    if isinstance(tensor, Traced) or tensor.requires_grad or tensor.is_nested:
        return False
    if tensor.ndim == 2 and tensor.shape[0] == tensor.shape[1] > 1:
        return True
    owner = holder.home[0] if holder.has_feedback else holder.owner
    if is_dynamo_compiling():
        return any(tensor is each for each in own_buffers(owner).values())
    base = base_of(tensor)
    held = *own_buffers(owner).values(), *vars(owner).values()
    return any(each is tensor or each is base for each in held)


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
