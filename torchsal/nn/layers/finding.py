"""Finding the reciprocal layers of a model, and its other weights that have a B."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

from torch import Tensor, nn

from torchsal.nn.layers.bare import BareWeightOwner
from torchsal.nn.layers.base import ReciprocalLayer

Layers: TypeAlias = Mapping[str, ReciprocalLayer]
Target: TypeAlias = nn.Module | Iterable[nn.Module] | Mapping[str, nn.Module]


def weight_name(module_name: str, name: str) -> str:
    """A weight goes by its module's name, followed by its own unless that is ``weight``."""
    if name == "weight":
        return module_name or "layer"
    return f"{module_name}.{name}" if module_name else name


def every_layer(target: Target) -> dict[str, ReciprocalLayer]:
    """All that has a B, once, also where it is shared or has not been needed so far.

    Names are those of ``named_modules``. List items are named by position, a bare layer "layer".
    """
    names: dict[ReciprocalLayer, str] = {}
    for prefix, root in roots_of(target):
        for name, module in root.named_modules(prefix=prefix):
            if isinstance(module, ReciprocalLayer):
                names.setdefault(module, name or "layer")
            if isinstance(module, BareWeightOwner):
                for each in module.bare_weights():
                    names.setdefault(each, weight_name(name, each.name))
    return {name: layer for layer, name in names.items()}


def named_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """One layer for each W. Those that seem to be data are left out, unless all do."""
    layers = every_layer(target)
    present = set(layers.values())
    layers = {
        name: layer
        for name, layer in layers.items()
        if layer.acting_layer() is layer or layer.acting_layer() not in present
    }
    return without_data(layers)


def without_data(layers: Layers) -> dict[str, ReciprocalLayer]:
    synapses = {name: layer for name, layer in layers.items() if layer.is_synapse is not False}
    return synapses or dict(layers)


def require_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Like :func:`named_layers`, but finding none is an error."""
    layers = named_layers(target)
    if not layers:
        raise ValueError(
            "The target has no reciprocal layer, so it has no feedback weights. Call "
            "torchsal.convert(model) first, or use torchsal.Reciprocal in place of nn.Linear."
        )
    for layer in layers.values():
        layer.ensure_feedback()
    return layers


def roots_of(target: Target) -> Iterator[tuple[str, nn.Module]]:
    roots: Iterable[tuple[str, object]] = [("", target)]
    if isinstance(target, Mapping):
        roots = target.items()
    elif isinstance(target, Iterable) and not isinstance(target, nn.Module | str | Tensor):
        roots = ((str(index), item) for index, item in enumerate(target))
    for prefix, root in roots:
        if not isinstance(root, nn.Module):
            raise TypeError(
                f"Expected a model, a layer or a list of layers, but found {type(root).__name__}. "
                "Pass the modules themselves, not their parameters or names."
            )
        yield prefix, root
