"""Decide whether the result of an operation on weights is still a weight, and of which kind.

The operation is no product; ``handling.py`` has dealt with those. The first case that fits holds:

============================  ===================================  ==============================
Case                          Example                              The result is
============================  ===================================  ==============================
A scalar, or indices          ``W.norm()``, ``W.argsort()``        a constant
A move of one weight          ``W.T``, ``W[:3]``, ``W.detach()``   a weight; B moves alike
Data enters the model         ``x + positions``, ``table[batch]``  a signal
A signal modulates a weight   ``W * style``                        a modulated weight
A signal meets it otherwise   ``torch.maximum(W, x)``              a signal
A join, a mask or a factor    ``cat([W, V])``, ``W * mask / 2``    a weight; B is treated alike
Any other function            ``W.sign()``, ``W + A @ C``          a transformed weight
============================  ===================================  ==============================

``lineage.py`` says which feedback belongs to a transformed weight. A result that is no weight may
still be a mixture, which ``mixtures.py`` decides.
"""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.nn.routing import mixtures, operations
from torchsal.nn.routing.call import Call, carries_errors, is_weight
from torchsal.nn.routing.lineage import LONGEST, Lineage
from torchsal.nn.routing.operations import Kind
from torchsal.nn.routing.untraced import is_parameter, map_arguments, plain
from torchsal.nn.routing.usage import is_transformed, note_data

_INVERSIONS = "rdiv", "rtruediv", "reciprocal"
_ROUNDINGS = "round", "floor", "ceil", "trunc", "sign"


def without_constants(call: Call) -> Call:
    """Of two weights that meet value by value, stop tracing one that only serves the other.

    - The mask in ``W * (W.abs() > threshold)`` would otherwise be made anew from B, and select
      other synapses there.
    - A quantiser's learned steps and zero points are broadcast against W, and either divide it or
      meet it after rounding. Their own random Bs would otherwise divide the B of W.
    """
    constant: Tensor | None = None
    masks = [each for each in call.weights if each.lineage.is_comparison]
    if call.kind in (Kind.SCALE, Kind.MASK) and len(masks) == 1:
        constant = None if all(each.lineage.is_computed for each in call.weights) else masks[0]
    if constant is None and call.kind in operations.MODULATIONS:
        constant = _learned_step(call)
    if constant is None:
        return call
    return call.replacing([plain(x) if x is constant else x for x in call.args], call.kwargs)


def _learned_step(call: Call) -> Tensor | None:
    small, large = call.weights[:: 1 if call.weights[0].numel() < call.weights[1].numel() else -1]
    others = [x for x in small.lineage.holders if not any(x is y for y in large.lineage.holders)]
    if len(others) == 0 or small.numel() == large.numel():
        return None
    divides = call.kind == Kind.SCALE and call.name not in operations.MULTIPLICATIONS
    divides = divides and call.args[0] is large
    divides = divides or any(name in _INVERSIONS for name in small.lineage.history)
    is_rounded = any(name in _ROUNDINGS for name in large.lineage.history)
    if (divides or is_rounded) and torch.broadcast_shapes(small.shape, large.shape) == large.shape:
        note_data(others)
        return small
    return None


def lineage_after(call: Call, result: Tensor, index: int | None, target: Any) -> Lineage | None:
    """Find the lineage of an operation's result.

    Args:
        call: The operation.
        result: Its result as a plain tensor, or one of its results.
        index: Which result that is, if there are several.
        target: For an operation in place, its first argument as it was before. Otherwise ``None``.

    Returns:
        The lineage, or ``None`` if the result is a constant or a signal.
    """
    depth = 1 + max([each.lineage.depth for each in call.weights])
    is_dense = result.layout == torch.strided and not result.is_nested
    if not (result.ndim and is_dense and _holds_weight_values(call, result, index)):
        return None
    if depth > LONGEST and call.kind != Kind.DETACH:
        return None
    is_move = len(call.weights) == 1 and len(call.others) == 0 and call.kind in operations.MOVES
    is_move = is_move and (result.is_floating_point() or result.is_complex())
    lineage = _after_a_move(call, result) if is_move else _after_a_computation(call, result)
    if lineage is None:
        return None

    lineage.func, lineage.index, lineage.in_place = call.func, index, target is not None
    lineage.args, lineage.kwargs = map_arguments(Tensor, _recorded, call.args, call.kwargs)
    lineage.history, lineage.settings = (*call.first.history, call.name), call.first.settings
    lineage.is_computed = lineage.transforms or call.first.is_computed
    lineage.depth, lineage.mixture = depth, mixtures.inside(call, result)
    lineage.is_outdated = any(each.lineage.is_outdated for each in call.weights)
    if not is_move:
        given = *call.args, *call.kwargs.values()
        lineage.settings += tuple([each for each in given if type(each) in (int, float)])
    if not is_dynamo_compiling():
        lineage.made_at = lineage.changes
        lineage.unseen_sources = [x.lineage for x in call.weights if not x.lineage.is_seen]
    if call.name in operations.LIKE_ANOTHER:
        _forget_the_other_tensor(lineage, call.weights[0], result)
    if target is not None and not isinstance(lineage.args[0], Lineage):
        lineage.args[0] = target
    return lineage


def _holds_weight_values(call: Call, result: Tensor, index: int | None) -> bool:
    """Tell a weight's values, which may be signs or integer levels, from indices into it."""
    if result.is_floating_point() or result.is_complex():
        # In x[W > 0], the weight only says which values to take.
        return call.kind != Kind.SELECT or is_weight(call.args[0])
    return index is None and result.numel() == call.weights[0].numel() and "sort" not in call.name


def _after_a_move(call: Call, result: Tensor) -> Lineage | None:
    """Describe one weight whose values have only been rearranged, selected or cast."""
    source, keeps_order = call.first, call.kind in operations.SAME_ORDER or _takes_all(call, result)
    if source.is_modulated and not (keeps_order or call.kind == Kind.TRANSPOSE):
        return None
    # What is repeated for each sample, as a class token is, serves as data.
    is_repeated = call.kind == Kind.REPEAT and result.numel() > call.weights[0].numel()
    lineage = Lineage(source.holders, source.looks_like_data or is_repeated)
    lineage.is_whole, lineage.is_modulated = source.is_whole and keeps_order, source.is_modulated
    lineage.is_masked, lineage.is_comparison = source.is_masked, source.is_comparison
    return lineage


def _takes_all(call: Call, result: Tensor) -> bool:
    """Tell whether an index leaves every value in its place, as in ``W[:]`` or ``W[None]``."""
    if call.name != "getitem" or result.numel() != call.weights[0].numel():
        return False
    parts = call.args[1] if isinstance(call.args[1], tuple) else [call.args[1]]
    return all(isinstance(each, slice) or each is None or each is Ellipsis for each in parts)


def _after_a_computation(call: Call, result: Tensor) -> Lineage | None:
    """Describe the result of anything but a move of one weight, by the module's last five cases."""
    parts, holders = [each.lineage for each in call.weights], call.holders
    is_table = all(holder.looks_like_data for holder in holders)
    was_modulated = any(part.is_modulated for part in parts)
    if _enters_the_model(call, is_table):
        return None
    if was_modulated and not _keeps_a_modulated_weight(call, result):
        return None
    meets_a_signal = _meets_a_signal(call, result)
    if meets_a_signal and (is_table or not _is_modulation(call, result)):
        return None

    # What was picked by indices, or has taken in other values, may serve as data. Those values may
    # be an input that needs no gradient.
    may_be_data = _takes_in_other_values(call) or _picks_by_index(call)
    lineage = Lineage(tuple(holders), may_be_data or any(part.looks_like_data for part in parts))
    lineage.is_modulated = meets_a_signal or was_modulated
    lineage.is_comparison = result.dtype == torch.bool or all(p.is_comparison for p in parts)
    lineage.is_masked = _may_remove_synapses(call, result) or any(p.is_masked for p in parts)

    only_moves = _only_moves_values(call, result)
    lineage.transforms = not (only_moves or _is_mask_or_factor(call, result))
    keeps_size = any(w.lineage.is_whole and w.numel() == result.numel() for w in call.weights)
    lineage.is_whole = keeps_size and len(holders) == 1 and not (only_moves or lineage.is_modulated)
    if lineage.transforms and lineage.is_whole:  # B may come to stand for this result.
        lineage.shape = result.shape
        lineage.dtype = result.dtype if result.is_floating_point() else None
        lineage.gaps = result.detach() == 0 if lineage.is_masked else None
        lineage.is_fleeting = not is_dynamo_compiling() and is_transformed(result)
    return lineage


def _enters_the_model(call: Call, is_table: bool) -> bool:
    """Tell whether the result is a signal although no operand may need a gradient."""
    # An embedding is added to the input, or a batch of sequences looks rows up in a matrix.
    return (is_table and _takes_in_other_values(call)) or looks_up_rows(call)


def looks_up_rows(call: Call) -> bool:
    """Tell whether a batch of sequences picks rows of a matrix, as ``table[tokens]`` does."""
    if call.kind == Kind.LOOK_UP:
        return True
    is_one_index = _picks_by_index(call) and len(call.others) == 1 and call.others[0].ndim > 1
    return is_one_index and is_weight(call.args[0]) and call.args[0].ndim == 2


def _meets_a_signal(call: Call, result: Tensor) -> bool:
    """Tell whether a signal is among the operands.

    Raises:
        NotImplementedError: If the compiler hides the graph that would tell a gain from a signal.
    """
    # An operand that broadcasts the weight to a larger size has a dimension for the samples.
    is_broadcast = _size_of_others(call) > 1 and result.numel() > _size_of_weights(call)
    if is_broadcast and not _only_moves_values(call, result):
        return True
    for each in call.others:
        if carries_errors(each):
            is_sure = each.numel() == result.numel() or call.kind in (Kind.JOIN, Kind.WRITE)
            if is_dynamo_compiling() and not is_sure:
                raise call.first.refusal_to_compile(f"the result of {call.name} on it")
            return True
        # torch.func hides that a tensor needs a gradient.
        is_hidden = call.kind == Kind.SHIFT and not (is_dynamo_compiling() or each.requires_grad)
        if is_hidden and each.ndim > 1 and each.is_floating_point() and is_transformed(each):
            return True
    return False


def _is_modulation(call: Call, result: Tensor) -> bool:
    """Tell whether a signal only scales or shifts a weight, which may yet be multiplied by.

    That is so in StyleGAN's ``W * style``. The result has the size of the weight, or is a weight
    for each sample and so larger than the signal. In ``x * gains`` it has the size of the signal.
    """
    if call.kind not in operations.MODULATIONS:
        return False
    return result.numel() == _size_of_weights(call) or result.numel() > _size_of_others(call)


def _keeps_a_modulated_weight(call: Call, result: Tensor) -> bool:
    """Tell whether a modulated weight survives the operation, which must scale or shift it."""
    keeps_size = result.numel() == _size_of_weights(call)
    return call.name == "mul" or (call.kind in operations.MODULATIONS and keeps_size)


def _takes_in_other_values(call: Call) -> bool:
    """Tell whether more than a number is added to the weights, or joined with them in any way."""
    if call.kind == Kind.UNKNOWN:
        return any(
            x.ndim > 1 and x.is_floating_point() and not is_parameter(x) for x in call.others
        )
    return call.kind in (Kind.JOIN, Kind.SHIFT, Kind.WRITE) and _size_of_others(call) > 1


def _picks_by_index(call: Call) -> bool:
    return call.kind == Kind.SELECT and len(call.others) > 0


def _involves_integers(call: Call, result: Tensor) -> bool:
    """Tell whether values pass to or from integers, so that even a cast or a copy rounds them."""
    sources = call.weights if call.kind == Kind.WRITE else call.weights[:1]
    return not all(each.is_floating_point() for each in (result, *sources))


def _only_moves_values(call: Call, result: Tensor) -> bool:
    is_listed = call.kind in operations.MOVES or call.kind == Kind.WRITE
    return is_listed and not _involves_integers(call, result)


def _scales_by_constants(call: Call, result: Tensor) -> bool:
    """Tell whether one weight is multiplied or masked by something that is not learned."""
    if call.kind not in (Kind.SCALE, Kind.MASK) or len(call.weights) > 1:
        return False
    is_learned = any(each.requires_grad or is_parameter(each) for each in call.others)
    return not is_learned and not _involves_integers(call, result)


def _is_mask_or_factor(call: Call, result: Tensor) -> bool:
    """Tell whether B should be scaled as W is: by a mask of W's size, or by a single number.

    A gain for each row is part of the weight that B stands for, whether it is frozen or not. So is
    a number that scales a weight which has been transformed already, such as a quantiser's step.
    """
    if not _scales_by_constants(call, result):
        return False
    is_mask = any(each.numel() == result.numel() for each in call.others)
    return is_mask or (_size_of_others(call) <= 1 and not call.first.is_computed)


def _may_remove_synapses(call: Call, result: Tensor) -> bool:
    """Tell whether the result's zeros are missing synapses, which carry no feedback either."""
    if call.kind in (Kind.SCALE, Kind.MASK) and len(call.weights) > 1:  # a mask made of a weight
        return any(each.dtype == torch.bool for each in call.weights)
    return any(each.numel() > 1 for each in call.others) and _scales_by_constants(call, result)


def _size_of_weights(call: Call) -> int:
    return max([each.numel() for each in call.weights])


def _size_of_others(call: Call) -> int:
    """Return the size of the largest untraced operand that holds values, and not indices."""
    return max([0, *[each.numel() for each in call.others if each.is_floating_point()]])


def _recorded(tensor: Tensor) -> Any:
    """Return an argument without its autograd graph. A parameter is kept, to stay up to date."""
    if is_weight(tensor):
        return tensor.lineage
    return tensor if is_parameter(tensor) else plain(tensor).detach()


def _forget_the_other_tensor(lineage: Lineage, source: Tensor, result: Tensor) -> None:
    """Record ``reshape_as(other)`` and its kin by the shape, dtype or device that they took."""
    name, first = lineage.history[-1], lineage.args[0]
    if name in ("to", "type_as"):
        device = None if source.device == result.device else result.device
        dtype = None if source.dtype == result.dtype else result.dtype
        lineage.func, lineage.args, lineage.kwargs = Tensor.to, [first, device, dtype], {}
    else:
        lineage.func = Tensor.expand if name == "expand_as" else Tensor.reshape
        lineage.args, lineage.kwargs = [first, result.shape], {}
