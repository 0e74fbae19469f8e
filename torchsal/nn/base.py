"""What every reciprocal layer has, and how to find such layers in a model."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from torch import Tensor, nn


class ReciprocalLayer(nn.Module):
    """A layer that computes with ``weight`` (W) and sends errors back through ``feedback`` (B).

    B is a buffer in W's shape, ``(out, in / groups, *kernel)``, so aligned means equal.
    """

    weight: Tensor
    feedback: Tensor
    bias: Tensor | None

    #: Whether an error has been due through B. ``None`` until a forward pass with gradients on
    #: has been seen, ``False`` while no such pass had an input that required a gradient.
    sends_errors: bool | None = None


Target: TypeAlias = nn.Module | Iterable[nn.Module] | Mapping[str, nn.Module]


def named_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Return each reciprocal layer of a model, a layer, or a list or dict of them, once.

    Names are those of ``named_modules``. List items are named by position, a bare layer "layer".
    """
    if isinstance(target, nn.Module):
        roots: Iterable[tuple[str, object]] = [("", target)]
    elif isinstance(target, Mapping):
        roots = target.items()
    elif isinstance(target, Iterable) and not isinstance(target, str | Tensor):
        roots = ((str(index), item) for index, item in enumerate(target))
    else:
        roots = [("", target)]

    names: dict[ReciprocalLayer, str] = {}
    for prefix, root in roots:
        if not isinstance(root, nn.Module):
            raise TypeError(
                f"Expected a model, a layer or a list of layers, but found {type(root).__name__}. "
                "Pass the modules themselves, not their parameters or names."
            )
        for name, module in root.named_modules(prefix=prefix):
            if isinstance(module, ReciprocalLayer):
                names.setdefault(module, name or "layer")
    return {name: layer for layer, name in names.items()}


def require_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Like :func:`named_layers`, but finding none is an error."""
    layers = named_layers(target)
    if not layers:
        raise ValueError(
            "The target has no reciprocal layer, so it has no feedback weights. Call "
            "torchsal.convert(model) first, or use torchsal.Reciprocal in place of nn.Linear."
        )
    return layers
