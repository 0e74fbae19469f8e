"""Turn a model's stock layers into reciprocal ones, and back."""

import warnings
from collections import defaultdict
from typing import TypeVar

from torch import nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from torchsal.nn.layers.attention import InputProjection, add_projections
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.routing import classes
from torchsal.nn.routing.readers import directly_read
from torchsal.nn.routing.selection import Patterns, select

Model = TypeVar("Model", bound=nn.Module)

_NEVER_CALLED = "its parent computes with its weight and never calls it"
_ALSO_READ = "converted, but a parent seems to use its weight directly, which bypasses B"


def convert(model: Model, include: Patterns = None, exclude: Patterns = None) -> Model:
    """Make the linear, convolutional and attention layers of ``model`` reciprocal, in place.

    Each layer stays the same object, with its parameters and hooks, and gains a random B. One
    warning names whatever still sends errors through W, unless it was excluded.

    Args:
        include, exclude: a name, a pattern such as ``"features.*"``, a module class, a module, or
            a list of these. Each stands also for all that is inside. ``exclude`` wins.

    >>> model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
    >>> [type(layer).__name__ for layer in convert(model, exclude="0")]
    ['Linear', 'ReLU', 'Reciprocal']
    """
    require_module("convert", model)
    chosen = select(model, include, exclude)
    read = directly_read(model)
    # An attention's out_proj is converted with it or not at all.
    inner = {m.out_proj for m in model.modules() if isinstance(m, nn.MultiheadAttention)}
    ready, left = [], defaultdict(list)
    for name, module in model.named_modules():
        if module not in chosen or (module in inner and module not in read):
            continue
        reason = classes.obstacle(module)
        if not reason and classes.is_convertible(module):
            if module in inner:
                reason = _ALSO_READ
            elif type(module) is NonDynamicallyQuantizableLinear or read.get(module) is False:
                reason = _NEVER_CALLED
            else:
                ready.append(module)
        if not reason and module in read:
            reason = _ALSO_READ
        if reason and not (module in inner and classes.obstacle(_parent(model, name))):
            left[reason].append(f"{name or 'layer'} ({type(module).__name__})")
    # Before any change, so that the model stays whole where warnings are errors.
    if left:
        lines = "".join(f"\n  {reason}: {', '.join(names)}" for reason, names in left.items())
        warnings.warn(
            f"These modules stay on backpropagation:{lines}\nPass them as exclude= to accept "
            "that. torchsal.audit(model, example) shows the path that errors really take.",
            stacklevel=2,
        )
    elif not ready and not any(classes.is_converted(module) for module in model.modules()):
        warnings.warn(
            "convert found no linear, convolutional or attention layer to convert, so the model "
            "stays on backpropagation. Check the model, include and exclude.",
            stacklevel=2,
        )
    for module in ready:
        _convert_layer(module)
    return model


def revert(model: Model) -> Model:
    """Give ``model`` its stock layers back, in place. W stays and B is dropped."""
    require_module("revert", model)
    if isinstance(model, InputProjection):
        raise TypeError("An input projection is part of its attention. Revert the attention.")
    stock_classes = {}
    for name, module in model.named_modules():
        if classes.is_converted(module) and not isinstance(module, InputProjection):
            stock = classes.stock_class(type(module))
            if stock is None:
                raise TypeError(
                    f"Layer {name or 'layer'!r} is a {type(module).__name__}, which has no stock "
                    "class, so nothing was reverted. Remove its parametrisations, or revert the "
                    "other parts of the model one by one."
                )
            stock_classes[module] = stock
    for module, stock in stock_classes.items():
        if isinstance(module, ReciprocalLayer):
            del module.feedback
            vars(module).pop("sends_errors", None)
        module.__class__ = stock
    for module in stock_classes:
        if isinstance(module, nn.MultiheadAttention):
            _revert_projections(module)
    return model


def require_module(function: str, model: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"{function} takes an nn.Module, but got {type(model).__name__}. Pass the model "
            "itself, or wrap several in an nn.ModuleList."
        )


def _parent(model: nn.Module, name: str) -> nn.Module:
    return model.get_submodule(name.rpartition(".")[0])


def _convert_layer(module: nn.Module) -> None:
    module.__class__ = classes.reciprocal_class(type(module))
    if isinstance(module, ReciprocalLayer):
        module.reset_feedback()
    elif isinstance(module, nn.MultiheadAttention):
        add_projections(module)
        if not classes.is_converted(module.out_proj):
            _convert_layer(module.out_proj)


def _revert_projections(attention: nn.MultiheadAttention) -> None:
    if type(attention.out_proj) is nn.Linear:
        attention.out_proj.__class__ = NonDynamicallyQuantizableLinear
    for name, layer in list(attention.named_children()):
        if isinstance(layer, InputProjection):
            delattr(attention, name)
            # A rule that still holds it must see that it is no reciprocal layer any more.
            vars(layer)["weight"] = layer.weight
            del layer.feedback
            layer.__class__ = nn.Module  # type: ignore[assignment]
