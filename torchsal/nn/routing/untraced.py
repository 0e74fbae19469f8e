"""Getting past the tensor subclass that traces a weight, for code that routes by itself."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

_SEQUENCES = (list, tuple)


class Traced(Tensor):
    """A routed weight, or a tensor that was computed from weights alone. See ``nn/tracing``."""

    lineage: Any


class _Unobserved(nn.Parameter):
    @classmethod
    def call(cls, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        # A stock parameter's handler is the public way to call with subclasses switched off.
        return super().__torch_function__(func, (), args, kwargs)


untraced = _Unobserved.call


def plain(value: Any) -> Any:
    """Return the stored numbers and the autograd history of a traced tensor, as a plain one.

    This is how code opts out of tracing: a product with the result knows neither B nor a substrate.

    Args:
        value: A traced tensor. Anything else is returned as it is.
    """
    if type(value) is Tensor or not isinstance(value, Traced):
        return value
    if is_dynamo_compiling():
        # Once the compiler has followed one call into the subclass, it runs the whole graph with
        # subclasses switched off. Otherwise the graph's products would be traced a second time.
        value.dim()
        return untraced(torch.ops.aten.alias.default, (value,), {})
    return value.as_subclass(Tensor)


def untrace(tensor: Tensor) -> None:
    """Make a tensor that was computed from weights a plain one, in place.

    Args:
        tensor: A tensor that is no parameter.
    """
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
