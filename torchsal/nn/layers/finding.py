"""Finding the reciprocal layers of a model, its other weights, and its rules' hooks."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

from torch import Tensor, nn

from torchsal.compat import remove_forward_hooks
from torchsal.nn.layers.bare import BareWeightOwner
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.owners import Unrouted, routed_names

Layers: TypeAlias = Mapping[str, ReciprocalLayer]
Target: TypeAlias = nn.Module | Iterable[nn.Module] | Mapping[str, nn.Module]


def weight_name(module_name: str, name: str) -> str:
    """Return a weight's name: its module's, followed by its own unless that is ``weight``."""
    if name == "weight":
        return module_name or "layer"
    return f"{module_name}.{name}" if module_name else name


def every_layer(target: Target) -> dict[str, ReciprocalLayer]:
    """Find everything that has a B, also if it is shared or has not been needed so far.

    Each comes once, under its name in ``named_modules``. The items of a list are named by their
    positions, and a single layer is named "layer".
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


def unrouted_parameters(model: nn.Module) -> dict[str, Unrouted]:
    """Find the records of the parameters that are traced although they have no B, by name."""
    return {
        weight_name(path, name): holder
        for path, module in model.named_modules()
        for name, holder in routed_names(module).items()
        if isinstance(holder, Unrouted)
    }


def named_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Return one layer for each W, without those that seem to be data, unless all do."""
    layers = every_layer(target)
    present = set(layers.values())
    layers = {
        name: layer
        for name, layer in layers.items()
        if layer.acting_layer() is layer or layer.acting_layer() not in present
    }
    return without_data(layers)


def without_data(layers: Layers) -> dict[str, ReciprocalLayer]:
    """Return the layers that do not seem to be data, or all of them if there are none."""
    synapses = {name: layer for name, layer in layers.items() if layer.is_synapse is not False}
    return synapses or dict(layers)


def require_layers(target: Target) -> dict[str, ReciprocalLayer]:
    """Return what :func:`named_layers` does, but raise a ``ValueError`` if there is no layer."""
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
    """Yield the modules of a target with their names, or raise a ``TypeError`` for other things."""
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


class RuleHook:
    """Marks a forward hook, or the object whose methods are such hooks, as a rule's.

    A copy of a model keeps its modules' hooks, but has no rule that could remove them.
    """


def rule_hook_behind(hook: object) -> RuleHook | None:
    """Return the ``RuleHook`` that a forward hook is, or is a method of."""
    owner = getattr(hook, "__self__", hook)
    return owner if isinstance(owner, RuleHook) else None


def remove_rule_hooks(modules: Iterable[nn.Module]) -> None:
    """Remove the rules' forward hooks from these modules, and leave all other hooks in place."""
    for module in modules:
        remove_forward_hooks(module, lambda hook: rule_hook_behind(hook) is not None)
