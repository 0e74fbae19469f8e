"""Which reciprocal class stands for a stock module, and why some modules have none."""

import functools
import re
from typing import Any

from torch import nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear
from torch.nn.parameter import is_lazy

from torchsal.nn.layers.attention import ReciprocalMultiheadAttention
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.stock import (
    Reciprocal,
    ReciprocalConv1d,
    ReciprocalConv2d,
    ReciprocalConv3d,
)

_RECIPROCAL: dict[type, type] = {
    nn.Linear: Reciprocal,
    nn.Conv1d: ReciprocalConv1d,
    nn.Conv2d: ReciprocalConv2d,
    nn.Conv3d: ReciprocalConv3d,
    nn.MultiheadAttention: ReciprocalMultiheadAttention,
}
_STOCK = {reciprocal: stock for stock, reciprocal in _RECIPROCAL.items()}
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
#: Modules and parameter names that hold a matrix which is no synapse between two layers.
ELEMENTWISE = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)
_NO_SYNAPSE = re.compile("pos|emb|token|bias|scale|gamma|table", re.IGNORECASE)


def is_converted(module: nn.Module) -> bool:
    return isinstance(module, ReciprocalLayer | ReciprocalMultiheadAttention)


def is_convertible(module: nn.Module) -> bool:
    return isinstance(module, tuple(_RECIPROCAL)) and not (is_converted(module) or obstacle(module))


def obstacle(module: nn.Module) -> str | None:
    """Why errors must pass through this module's own weights. None if it has none, or need not."""
    if is_converted(module) or isinstance(module, ELEMENTWISE):
        return None
    if type(module).__module__.startswith("torch.ao.") and hasattr(module, "weight"):
        return "quantised"
    if isinstance(module, nn.RNNBase | nn.RNNCellBase):
        return "recurrent"
    if isinstance(module, _TRANSPOSED):
        return "transposed convolution"
    stock = next((stock for stock in _RECIPROCAL if isinstance(module, stock)), None)
    if stock is not None:
        return _layer_obstacle(module, stock)
    if isinstance(module, nn.utils.parametrize.ParametrizationList):
        return None  # its layer is named
    for name, parameter in module.named_parameters(recurse=False):
        is_matrix = not is_lazy(parameter) and sum(size > 1 for size in parameter.shape) > 1
        if is_matrix and not _NO_SYNAPSE.search(name):
            return "holds a weight matrix, but is no linear, convolutional or attention layer"
    return None


def _layer_obstacle(module: nn.Module, stock: type) -> str | None:
    for method in ("forward", "_conv_forward"):
        inherited = getattr(type(module), method, None) is getattr(stock, method, None)
        if method in vars(module) or not inherited:
            return "has its own forward"
    names = ["weight"]
    if isinstance(module, nn.MultiheadAttention):
        if reason := obstacle(module.out_proj):
            return reason
        packed = module._qkv_same_embed_dim
        names = [f"{part}_proj_weight" for part in (["in"] if packed else "qkv")]
    elif hasattr(module, "feedback"):
        return "already has an attribute named feedback"
    weights = [module._parameters.get(name) for name in names]
    for weight in weights:
        if weight is None or nn.utils.parametrize.is_parametrized(module):
            return "parametrised, normalised or pruned; convert first, then apply that"
        if is_lazy(weight):
            return "lazy; run one batch, then convert again"
        if type(weight) is not nn.Parameter or not weight.is_floating_point():
            return "its weight is quantised, sharded or complex"
    return None


def reciprocal_class(stock: type) -> type:
    if stock is NonDynamicallyQuantizableLinear:
        return Reciprocal
    return _RECIPROCAL.get(stock) or _derived_class(stock)


def stock_class(reciprocal: type) -> type | None:
    """None for a class that was written, or parametrised, on top of a reciprocal one."""
    return _STOCK.get(reciprocal) or vars(reciprocal).get("_derived_from")


@functools.cache
def _derived_class(subclass: type) -> type:
    """A user's subclass keeps its methods, and stays an instance of itself."""

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        return _new_derived, (subclass,), self.__getstate__()  # pickle cannot import this class

    base = next(_RECIPROCAL[stock] for stock in _RECIPROCAL if issubclass(subclass, stock))
    members = {"_derived_from": subclass, "__reduce_ex__": reduce}
    return type(f"Reciprocal{subclass.__name__}", (base, subclass), members)


def _new_derived(subclass: type) -> Any:
    return object.__new__(_derived_class(subclass))
