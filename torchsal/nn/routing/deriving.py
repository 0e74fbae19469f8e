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

``lineage.py`` says which feedback belongs to a transformed weight.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from torchsal.nn.routing import operations
from torchsal.nn.routing.call import Call
from torchsal.nn.routing.lineage import Lineage
from torchsal.nn.routing.second_order import is_routed_node
from torchsal.nn.routing.untraced import Traced, map_arguments, plain, untraced
from torchsal.nn.routing.usage import is_transformed

# Under this key, an autograd node's metadata tells whether its result is known to be a signal.
_IS_SIGNAL = "torchsal: is a signal"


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
    if not result.ndim or not _holds_weight_values(call, result, index):
        return None
    is_move = len(call.weights) == 1 and not call.others and call.name in operations.MOVES
    is_move = is_move and (result.is_floating_point() or result.is_complex())
    lineage = _after_a_move(call, result) if is_move else _after_a_computation(call, result)
    if lineage is None:
        return None

    lineage.func, lineage.index, lineage.in_place = call.func, index, target is not None
    lineage.args, lineage.kwargs = map_arguments(Tensor, _recorded, call.args, call.kwargs)
    lineage.history, lineage.settings = (*call.first.history, call.name), call.first.settings
    lineage.is_computed = lineage.transforms or call.first.is_computed
    for each in call.weights:
        lineage.depth = max(lineage.depth, each.lineage.depth + 1)
        lineage.is_outdated = lineage.is_outdated or each.lineage.is_outdated
    if not is_move:
        given = *call.args, *call.kwargs.values()
        lineage.settings += tuple([each for each in given if type(each) in (int, float)])
    if not is_dynamo_compiling():
        lineage.made_at = lineage.changes
    if call.name in operations.LIKE_ANOTHER:
        _forget_the_other_tensor(lineage, call.weights[0], result)
    if target is not None and not isinstance(lineage.args[0], Lineage):
        lineage.args[0] = target
    if lineage.is_lost:
        lineage.args, lineage.kwargs, lineage.history, lineage.settings = (), {}, ("lost",), ()
    return lineage


def is_signal(tensor: Tensor, call: Call, beside_data: bool) -> bool:
    """Tell whether an untraced operand stems from the model's input, and not from parameters alone.

    The operand's autograd graph decides. It is a signal if the graph holds a product, a look-up or
    a leaf that is no parameter, however long the way there. The search ends at scalars that were
    made of weights, such as a quantiser's step. An operand that needs no gradient counts as a
    constant, since no error will be sent to it.

    Args:
        tensor: The operand.
        call: The operation in which it meets a weight.
        beside_data: Whether it may be taken for a signal where its graph cannot be seen.

    Returns:
        Whether it is a signal.

    Raises:
        NotImplementedError: If the compiler hides the graph that would decide.
    """
    if type(tensor) is nn.Parameter or not tensor.is_floating_point():
        return False
    if is_dynamo_compiling():
        if not tensor.requires_grad or beside_data:
            return tensor.requires_grad
        raise call.first.refusal_to_compile(f"the result of {call.name} on it")
    if not tensor.requires_grad:  # torch.func hides that a tensor needs a gradient
        return is_transformed(tensor) and tensor.ndim > 1 and call.name in operations.SUMS
    node: Any = tensor.grad_fn
    if node is not None and _IS_SIGNAL not in node.metadata:
        node.metadata[_IS_SIGNAL] = _has_a_signal_before(node)
    return node is None or node.metadata[_IS_SIGNAL]


def note_constant(result: Tensor, call: Call) -> None:
    """Record that a scalar was computed from weights alone, by whichever operations.

    Args:
        result: A result that is no weight.
        call: The operation that made it.
    """
    node: Any = None if is_dynamo_compiling() or result.ndim else result.grad_fn
    if node is None:
        return
    is_modulated = any(each.lineage.is_modulated for each in call.weights)
    if not is_modulated and not any(is_signal(each, call, False) for each in call.others):
        node.metadata[_IS_SIGNAL] = False


def _has_a_signal_before(start: Any) -> bool:
    pending, seen = [start], {start}
    while pending:
        node = pending.pop()
        if (verdict := node.metadata.get(_IS_SIGNAL)) is False:
            continue
        is_input = hasattr(node, "variable") and not isinstance(node.variable, nn.Parameter)
        if verdict or is_input or is_routed_node(node) or _makes_a_signal(node.name()):
            return True
        sources = [each for each, _ in node.next_functions if each is not None and each not in seen]
        seen.update(sources)
        pending += sources
    return False


def _makes_a_signal(node_name: str) -> bool:
    is_look_up = node_name.startswith(("Embedding", "Index"))
    may_hide_a_product = "Compiled" in node_name or "torch::jit" in node_name
    return is_look_up or may_hide_a_product or operations.is_product_node(node_name)


def _holds_weight_values(call: Call, result: Tensor, index: int | None) -> bool:
    """Tell a weight's values, which may be signs or integer levels, from indices into it."""
    if result.is_floating_point() or result.is_complex():
        # In x[W > 0], the weight only says which values to take.
        return call.name not in operations.SELECTIONS or isinstance(call.args[0], Traced)
    return index is None and result.numel() == _size(call.weights[0]) and "sort" not in call.name


def _after_a_move(call: Call, result: Tensor) -> Lineage | None:
    """Describe one weight whose values have only been rearranged, selected or cast."""
    source, keeps_order = call.first, call.name in operations.RESHAPES or _takes_all(call, result)
    if source.is_modulated and not (keeps_order or call.name in operations.TRANSPOSES):
        return None
    # What is repeated for each sample, as a class token is, serves as data.
    is_repeated = call.name in operations.REPEATS and result.numel() > _size(call.weights[0])
    lineage = Lineage(source.holders, source.looks_like_data or is_repeated)
    lineage.is_whole, lineage.is_modulated = source.is_whole and keeps_order, source.is_modulated
    lineage.is_masked, lineage.is_comparison = source.is_masked, source.is_comparison
    return lineage


def _takes_all(call: Call, result: Tensor) -> bool:
    """Tell whether an index leaves every value in its place, as in ``W[:]`` or ``W[None]``."""
    if call.name != "getitem" or result.numel() != _size(call.weights[0]):
        return False
    parts = call.args[1] if isinstance(call.args[1], tuple) else [call.args[1]]
    return all(isinstance(each, slice) or each is None or each is Ellipsis for each in parts)


def _after_a_computation(call: Call, result: Tensor) -> Lineage | None:
    """Describe the result of anything but a move of one weight, by the module's last five cases."""
    parts, holders = [each.lineage for each in call.weights], call.holders
    is_data = all(holder.looks_like_data for holder in holders)
    was_modulated = any(part.is_modulated for part in parts)
    if _enters_the_model(call, result, is_data):
        return None
    if was_modulated and not _keeps_a_modulated_weight(call, result):
        return None
    meets_a_signal = _meets_a_signal(call, result, is_data)
    if meets_a_signal and not _is_modulation(call, result, is_data):
        return None

    # Rows that were picked by indices, or put beside other values, may serve as data.
    may_be_data = _adds_other_values(call) or _picks_by_index(call)
    lineage = Lineage(tuple(holders), may_be_data or any(part.looks_like_data for part in parts))
    # Rows of a table that one sequence has picked are either experts or that sequence's signal.
    is_picked_data = is_data and _is_look_up(call)
    lineage.is_modulated = meets_a_signal or was_modulated or is_picked_data
    lineage.is_comparison = result.dtype == torch.bool or all(p.is_comparison for p in parts)
    lineage.is_masked = _may_remove_synapses(call, result) or any(p.is_masked for p in parts)

    only_moves = _only_moves_values(call, result)
    lineage.transforms = not (only_moves or _is_mask_or_factor(call, result))
    keeps_size = any(w.lineage.is_whole and _size(w) == result.numel() for w in call.weights)
    lineage.is_whole = keeps_size and len(holders) == 1 and not (only_moves or lineage.is_modulated)
    if lineage.transforms and lineage.is_whole:  # B may come to stand for this result.
        lineage.shape = result.shape
        lineage.dtype = result.dtype if result.is_floating_point() else None
        lineage.gaps = result.detach() == 0 if lineage.is_masked else None
        lineage.is_fleeting = not is_dynamo_compiling() and is_transformed(result)
    return lineage


def _enters_the_model(call: Call, result: Tensor, is_data: bool) -> bool:
    """Tell whether the result is a signal although no operand may need a gradient."""
    # A position embedding or a class token is added or joined to the input.
    if is_data and _adds_other_values(call):
        return True
    # A batch of sequences looks rows up in a table.
    if _is_look_up(call) and call.others[0].ndim > 1:
        return True
    # In (x * W).sum(-1), one sample that needs no error looked like a gain until this sum.
    source = call.first
    if call.name == "sum" and result.ndim == 1 and source.transforms:
        return source.history[-1] == "mul" and any(type(each) is Tensor for each in source.args)
    return False


def _meets_a_signal(call: Call, result: Tensor, is_data: bool) -> bool:
    """Tell whether a signal is among the operands."""
    # An operand that broadcasts the weight to a larger size has a dimension for the samples.
    is_broadcast = _size_of_others(call) > 1 and result.numel() > _size_of_weights(call)
    if is_broadcast and not _only_moves_values(call, result):
        return True
    return any(is_signal(each, call, is_data) for each in call.others)


def _is_modulation(call: Call, result: Tensor, is_data: bool) -> bool:
    """Tell whether a signal only scales or shifts a weight, which may yet be multiplied by.

    That is so in StyleGAN's ``W * style``. The result has the size of the weight, or is a weight
    for each sample and so larger than the signal. In ``x * gains`` it has the size of the signal.
    """
    if is_data or call.name not in operations.MODULATIONS:
        return False
    return result.numel() == _size_of_weights(call) or result.numel() > _size_of_others(call)


def _keeps_a_modulated_weight(call: Call, result: Tensor) -> bool:
    """Tell whether a modulated weight survives the operation, which must scale or shift it."""
    keeps_size = result.numel() == _size_of_weights(call)
    return call.name == "mul" or (call.name in operations.MODULATIONS and keeps_size)


def _adds_other_values(call: Call) -> bool:
    """Tell whether more than a number is added to the weights, or put beside or into them."""
    return call.name in operations.SHIFTS and _size_of_others(call) > 1


def _picks_by_index(call: Call) -> bool:
    return call.name in operations.SELECTIONS and bool(call.others)


def _is_look_up(call: Call) -> bool:
    """Tell whether one tensor of indices picks from a matrix."""
    return _picks_by_index(call) and len(call.others) == 1 and plain(call.weights[0]).ndim == 2


def _involves_integers(call: Call, result: Tensor) -> bool:
    """Tell whether values pass to or from integers, so that even a cast or a copy rounds them."""
    sources = call.weights if call.name in operations.WRITES else call.weights[:1]
    return not all(plain(each).is_floating_point() for each in (result, *sources))


def _only_moves_values(call: Call, result: Tensor) -> bool:
    is_listed = call.name in operations.MOVES or call.name in operations.WRITES
    return is_listed and not _involves_integers(call, result)


def _scales_by_constants(call: Call, result: Tensor) -> bool:
    """Tell whether one weight is multiplied or masked by something that is not learned."""
    if call.name not in operations.MASKS or len(call.weights) > 1:
        return False
    is_learned = any(each.requires_grad or isinstance(each, nn.Parameter) for each in call.others)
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
    if call.name in operations.MASKS and len(call.weights) > 1:  # The mask was made of a weight.
        return any(plain(each).dtype == torch.bool for each in call.weights)
    return any(each.numel() > 1 for each in call.others) and _scales_by_constants(call, result)


def _size(weight: Tensor) -> int:
    return untraced(Tensor.numel, (weight,), {})


def _size_of_weights(call: Call) -> int:
    return max([_size(each) for each in call.weights])


def _size_of_others(call: Call) -> int:
    """Return the size of the largest untraced operand that holds values, and not indices."""
    return max([0, *[each.numel() for each in call.others if each.is_floating_point()]])


def _recorded(tensor: Tensor) -> Any:
    """Return an argument without its autograd graph. A parameter is kept, to stay up to date."""
    if isinstance(tensor, Traced):
        return tensor.lineage
    return tensor if type(tensor) is nn.Parameter else tensor.detach()


def _forget_the_other_tensor(lineage: Lineage, source: Tensor, result: Tensor) -> None:
    """Record ``reshape_as(other)`` and its kin by the shape, dtype or device that they took."""
    name, first = lineage.history[-1], lineage.args[0]
    if name in ("to", "type_as"):
        source = plain(source)
        device = None if source.device == result.device else result.device
        dtype = None if source.dtype == result.dtype else result.dtype
        lineage.func, lineage.args, lineage.kwargs = Tensor.to, [first, device, dtype], {}
    else:
        lineage.func = Tensor.expand if name == "expand_as" else Tensor.reshape
        lineage.args, lineage.kwargs = [first, result.shape], {}
