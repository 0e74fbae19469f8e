"""Which class a converted module gets, and which it had."""

import functools
from typing import Any

from torch import nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from torchsal.nn.layers.attention import ReciprocalMultiheadAttention
from torchsal.nn.layers.bare import BareWeightOwner
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.computed import parametrisations_of
from torchsal.nn.layers.linear import (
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


def is_converted(module: nn.Module) -> bool:
    """Return whether a module is a reciprocal layer or a reciprocal attention."""
    return isinstance(module, ReciprocalLayer | ReciprocalMultiheadAttention)


def is_stock_layer(module: nn.Module) -> bool:
    """Return whether one of the reciprocal classes computes just what this module does."""
    stock = next((stock for stock in _RECIPROCAL if isinstance(module, stock)), None)
    if stock is None or is_converted(module) or isinstance(module, BareWeightOwner):
        return False
    for method in ("forward", "_conv_forward"):
        inherited = getattr(type(module), method, None) is getattr(stock, method, None)
        if method in vars(module) or not inherited:
            return False
    if isinstance(module, nn.MultiheadAttention):
        return is_converted(module.out_proj) or is_stock_layer(module.out_proj)
    return not hasattr(module, "feedback")


def own_class(module: nn.Module) -> type:
    """Return a module's class, without the one that a parametrisation puts on top."""
    return type(module).__bases__[0] if parametrisations_of(module) else type(module)


def set_class(module: nn.Module, new: type) -> None:
    """Change a module's class, and keep its parametrisations on top."""
    if parametrisations_of(module):
        new = type(f"Parametrized{new.__name__}", (new,), dict(vars(type(module))))
    module.__class__ = new


def reciprocal_class(stock: Any) -> type:
    """Return the reciprocal class for one of torch's layers, or for a subclass of one."""
    if stock is NonDynamicallyQuantizableLinear:
        return Reciprocal
    if stock in _RECIPROCAL:
        return _RECIPROCAL[stock]
    base: Any = next(_RECIPROCAL[each] for each in _RECIPROCAL if issubclass(stock, each))
    return _derived_class(base, stock)


def owner_class(stock: Any) -> type:
    """Return a subclass of the same name, whose weights can be routed by operation."""
    return stock if BareWeightOwner in stock.__mro__ else _derived_class(BareWeightOwner, stock)


def stock_class(converted: type) -> type | None:
    """Return the class that a converted one was made from, or ``None`` if there is none."""
    return _STOCK.get(converted) or vars(converted).get("_derived_from")


@functools.cache
def _derived_class(base: Any, subclass: Any) -> type:
    """A user's class keeps its methods, and its modules stay instances of it."""
    is_owner = base is BareWeightOwner

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:  # pickle cannot import this
        return _new_owner if is_owner else _new_derived, (subclass,), self.__getstate__()

    members: dict[str, Any] = {"_derived_from": subclass, "__reduce_ex__": reduce}
    if not is_owner:
        return type(f"Reciprocal{subclass.__name__}", (base, subclass), members)
    # Libraries go by a module's class name, and torch.fx by where that class is from.
    members |= {key: getattr(subclass, key) for key in ("__module__", "__qualname__", "__doc__")}
    bases = (base,) if subclass is nn.Module else (base, subclass)
    return type(subclass.__name__, bases, members)


def _new_derived(subclass: type) -> Any:
    return object.__new__(reciprocal_class(subclass))


def _new_owner(subclass: type) -> Any:
    return object.__new__(owner_class(subclass))
