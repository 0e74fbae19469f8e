"""What each of torch's operations does with a weight, by the operation's name."""

import functools
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from torchsal.compat import constant_when_compiled
from torchsal.nn.routing.untraced import plain


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: Products whose signature says which argument is the weight: its position.
WEIGHT_POSITIONS = {
    **dict.fromkeys(_names("linear conv1d conv2d conv3d convolution conv_tbc"), 1),
    **dict.fromkeys(_names("conv_transpose1d conv_transpose2d conv_transpose3d deform_conv2d"), 1),
    "bilinear": 2,
}
#: Products whose first argument is only added.
WITH_ADDEND = _names("addmm addmv addbmm baddbmm addr sparse_addmm")
#: Linear in each of their factors, any of which may be a weight.
PRODUCTS = (
    WITH_ADDEND
    | frozenset(WEIGHT_POSITIONS)
    | _names(
        """matmul rmatmul linalg_matmul mm bmm mv dot vdot inner outer ger kron einsum tensordot
        linalg_multi_dot linalg_vecdot chain_matmul sparse_mm grouped_mm grouped_mm_fallback"""
    )
)
#: Where a weight that a signal has scaled or shifted still counts as one, if it is on the right.
MATRIX_PRODUCTS = _names("matmul mm bmm")
RECURRENT_LAYERS = _names("lstm gru rnn_tanh rnn_relu")
RECURRENT_CELLS = _names("lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell")
#: Written in Python from other operations, which are then routed one by one.
COMPOSITES = _names("multi_head_attention_forward linear_cross_entropy")
DROPOUTS = _names("dropout dropout1d dropout2d dropout3d")
#: A backward pass may run parts of the model again, whose weights must then be traced too.
PASSES = (torch.autograd.grad, torch.autograd.backward, torch.Tensor.backward)

#: These pick up a weight's rows as data.
LOOK_UPS = _names("embedding embedding_bag")
#: Only the first argument gives values. The others give a shape, a dtype or a device.
LIKE_ANOTHER = _names("to type_as view_as reshape_as expand_as")
#: The result is the same weight, without autograd history.
DETACHING = _names("detach data")
#: The same values in the same order.
RESHAPES = DETACHING | _names(
    """view reshape view_as reshape_as flatten unflatten ravel squeeze unsqueeze contiguous clone
    to type type_as float double half bfloat16 cpu cuda real"""
)
TRANSPOSES = _names("t T mT H mH adjoint transpose permute movedim moveaxis swapaxes swapdims")
REPEATS = _names("expand expand_as broadcast_to repeat repeat_interleave tile")
SELECTIONS = _names("getitem index_select gather take take_along_dim")
JOINS = _names("cat concat concatenate stack hstack vstack dstack block_diag")
#: With constants as their other arguments, these do to B what they do to W.
MOVES = (
    RESHAPES
    | TRANSPOSES
    | REPEATS
    | SELECTIONS
    | JOINS
    | _names(
        """narrow select slice split split_with_sizes tensor_split chunk unbind flip roll rot90 pad
        unfold diagonal as_strided neg view_as_complex view_as_real"""
    )
)
#: The same, and they may take synapses away.
MASKS = _names("mul rmul multiply div truediv true_divide masked_fill where tril triu")
SUMS = _names("add radd sub rsub")
WRITES = _names("setitem copy")
#: These fill a tensor in place. It is a weight if they fill it with one.
FILLS = WRITES | _names(
    "index_add index_copy index_put scatter scatter_add masked_scatter masked_fill"
)
#: A signal may scale or shift a weight by these, and the result still be multiplied by.
MODULATIONS = SUMS | _names("mul div truediv")
DIVISIONS = _names("div truediv true_divide divide")
INVERSIONS = _names("rdiv rtruediv reciprocal")
ROUNDINGS = _names("round floor ceil trunc sign")
#: These can put data beside a weight's values, or onto them.
SHIFTS = JOINS | SUMS | WRITES
#: Each value of a weight meets one value of a signal, so no error travels between neurons.
ONE_TO_ONE = (
    MOVES
    | MASKS
    | SUMS
    | WRITES
    | LOOK_UPS
    | _names(
        """rdiv pow rpow lerp addcmul addcdiv maximum minimum max min clamp clip prelu layer_norm
        rms_norm batch_norm group_norm instance_norm index_add index_copy index_put scatter
        scatter_add masked_scatter grid_sample broadcast_tensors complex polar atan2 logaddexp xlogy
        normal kl_div cross_entropy binary_cross_entropy binary_cross_entropy_with_logits"""
    )
)
#: The result is no weight. ``aten.alias`` is how a captured graph takes a weight's stored numbers,
#: to which it then applies a substrate's factors itself.
_NO_VALUES = _names(
    """set size dim numel stride is_floating_point is_complex is_contiguous requires_grad backward
    grad custom_function_call register_hook register_post_accumulate_grad_hook retain_grad item
    tolist numpy array len format hash bool equal allclose untyped_storage data_ptr element_size
    alias"""
)
_PROPERTIES = _names("T mT H mH data real")


@constant_when_compiled
def name_of(func: Callable[..., Any]) -> str | None:
    """Return an operation's name without underscores, or ``None`` if its result is no weight."""
    name = getattr(func, "__name__", "")
    if name == "__get__":
        name = getattr(getattr(func, "__self__", None), "__name__", "")
        return name if name in _PROPERTIES else None
    name = name.split(".")[0].strip("_")
    is_factory = name.startswith("new_") or name.endswith("_like")
    return None if is_factory or name in _NO_VALUES else name


@constant_when_compiled
def is_in_place(func: Callable[..., Any]) -> bool:
    """Return whether an operation writes to its first argument."""
    name = func.__name__.split(".")[0]
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


@functools.cache
def is_product_node(node_name: str) -> bool:
    """Return whether an autograd node of this name, such as ``AddmmBackward0``, is a product's."""
    name = node_name.partition("Backward")[0].lower()
    return name in PRODUCTS or name.startswith(("conv", "trilinear")) or "rnn" in name


def factors_of(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments through which an operation may send errors from neuron to neuron."""
    if name in ONE_TO_ONE or name.endswith("_loss"):
        return ()
    if name == "scaled_dot_product_attention":  # whose mask is only added
        return *args[:3], *(kwargs.get(key) for key in ("query", "key", "value"))
    named = [value for key, value in kwargs.items() if key != "bias"]
    if name in WEIGHT_POSITIONS:
        return *args[: WEIGHT_POSITIONS[name] + 1], *named
    return *(args[1:] if name in WITH_ADDEND else args), *named


def named_weight(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Return the argument that the signature of one of ``WEIGHT_POSITIONS`` calls the weight."""
    position = WEIGHT_POSITIONS[name]
    return args[position] if position < len(args) else kwargs.get("weight")


def fans_out(signal: Tensor, weight: Tensor) -> bool:
    """Return whether ``signal * weight`` joins neurons, as ``x[..., None, :] * w`` does."""
    signal, weight = plain(signal), plain(weight)
    if signal.numel() < 2 or signal.layout != torch.strided:
        return False
    # An expanded dimension holds one value.
    sizes = [size if step else 1 for size, step in zip(signal.shape, signal.stride(), strict=True)]
    pairs = list(zip_longest(sizes[::-1], weight.shape[::-1], fillvalue=1))
    return any(a == 1 < b for a, b in pairs) and any(a > 1 and b > 1 for a, b in pairs)
