"""Getting past the tensor subclass that traces a weight, for code that routes by itself."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.func import debug_unwrap

from torchsal.compat import constant_when_compiled

_SEQUENCES = (list, tuple)


class Traced(Tensor):
    """A tensor whose operations torch hands to us: a weight, or a mixture of one."""

    lineage: Any


class _Unobserved(nn.Parameter):
    @classmethod
    def call(cls, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        # A stock parameter's handler is the public way to call with subclasses switched off.
        return super().__torch_function__(func, (), args, kwargs)


untraced = _Unobserved.call


def run_plainly(func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Call one of torch's functions on the stored numbers."""
    # Inside torch's Python functions, the compiler overlooks that subclasses are switched off.
    if is_dynamo_compiling() and _is_python(func):
        args, kwargs = plain_arguments(args, kwargs)
        return func(*args, **kwargs)
    return untraced(func, args, kwargs)


@constant_when_compiled
def _is_python(func: Callable[..., Any]) -> bool:
    return isinstance(func, FunctionType)


def plain(value: Any) -> Any:
    """Return the stored numbers and the autograd history of a traced tensor, as a plain one.

    This is how code opts out of tracing: a product with the result knows neither B nor a substrate.
    Anything that is not traced is returned as it is.
    """
    if type(value) is Tensor or not isinstance(value, Traced):
        return value
    if is_dynamo_compiling():
        value.lineage.note_use()
        # Once the compiler has followed one call into the subclass, torch 2.14 runs the whole graph
        # with subclasses switched off. That spares its operations a second visit to the handler.
        value.dim()
        return untraced(torch.ops.aten.alias.default, (value,), {})
    if value.lineage.tripwires and torch.is_grad_enabled():
        value.lineage.note_use()
    try:
        return value.as_subclass(Tensor)
    except RuntimeError:  # A sparse tensor has no alias.
        return untraced(Tensor.clone, (value,), {})


def numbers_of(tensor: Tensor) -> Tensor:
    """Return a tensor's stored numbers, in the same memory, untraced and without history."""
    if not torch.is_grad_enabled() and isinstance(tensor, Traced) and not is_dynamo_compiling():
        return untraced(Tensor.detach, (tensor,), {})  # Rules ask for each W on each step.
    with torch.no_grad():
        return plain(tensor).detach()


def is_parameter(tensor: Tensor) -> bool:
    """Tell whether a tensor is a parameter, also while tensor subclasses are switched off."""
    if isinstance(tensor, Traced):
        return issubclass(type(tensor), nn.Parameter)
    return isinstance(tensor, nn.Parameter)


def is_transformed(tensor: Tensor) -> bool:
    """Tell whether ``torch.func`` has wrapped a tensor, which hides its ``requires_grad``."""
    return debug_unwrap(tensor, recurse=False) is not tensor


def untrace(tensor: Tensor) -> None:
    """Make a tensor that was computed from weights a plain one, in place."""
    vars(tensor).pop("lineage", None)
    tensor.__class__ = Tensor


def map_arguments(
    kind: Any, function: Callable[[Any], Any], args: Any, kwargs: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """Apply ``function`` to each of a call's arguments that is of this kind, also inside lists."""
    if kwargs:
        kwargs = dict(zip(kwargs, _mapped(kind, function, kwargs.values()), strict=True))
    return _mapped(kind, function, args), kwargs


def _mapped(kind: Any, function: Callable[[Any], Any], values: Any) -> list[Any]:
    mapped = []
    for each in values:
        if isinstance(each, kind):
            each = function(each)
        elif type(each) in _SEQUENCES:
            each = type(each)(_mapped(kind, function, each))
        mapped.append(each)
    return mapped


def plain_arguments(args: Any, kwargs: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """Return a call's arguments with each traced tensor made plain."""
    return map_arguments(Traced, plain, args, kwargs)


def tensors_among(args: Any) -> list[Tensor]:
    """Return the tensors among some arguments, also those inside lists and tuples."""
    found = []
    for each in args:
        if isinstance(each, Tensor):
            found.append(each)
        elif type(each) in _SEQUENCES:
            found += tensors_among(each)
    return found
