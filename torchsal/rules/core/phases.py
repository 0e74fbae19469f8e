"""A phase: check W, ask the rule for new Bs, check those, and write all of them or none."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsal.compat import foreach, own_parameters
from torchsal.nn.layers import computed
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.nn.routing.untraced import plain
from torchsal.rules.core.records import follow_sharding, move_to, undone_on_failure
from torchsal.rules.core.weights import as_stored, check_feedback, check_weights, first_not_finite


class CheckedFeedback(dict[str, Tensor]):
    """New Bs that their rule has found to be finite, which saves a read from the device."""


#: Takes all layers and the due ones. It checks, computes and writes Bs, and returns their names.
Renew: TypeAlias = Callable[[Layers, Layers], Collection[str]]


@torch.no_grad()
def run_phase(rule: Any, plan: Mapping[str, Any], renew: Renew | None = None) -> None:
    """Run a phase for the layers that ``plan`` names. Its values become those of ``rule.due``.

    Without ``renew``, the new Bs come from the rule's ``feedback``.
    """
    layers = _with_values(rule.layers)
    whole = {name: layer for name, layer in layers.items() if name in plan}
    if not whole:
        return
    rule.check(whole)
    follow_sharding(rule)
    shards, rule.due = rule._shards.own_parts(layers), {name: plan[name] for name in whole}
    due = {name: shards[name] for name in whole}
    renewed = renew(shards, due) if renew else _renew(rule, shards, due)
    rule._shards.publish(whole)
    rule.after_phase()
    for name, layer in whole.items():
        rule.records[name].phases += 1
        if layer.placement:
            layer.placement.count_phase()
        if rule.takes_small_steps and name in renewed and layer.feedback.element_size() < 4:
            rule.warn_once(
                "rounding",
                f"Layer {name!r} stores B as {layer.feedback.dtype}, which rounds away small "
                "updates. Keep the model in float32 and use torch.autocast.",
            )


def _renew(rule: Any, layers: Layers, due: Layers) -> Collection[str]:
    if not rule.checks_weights:
        with rule._shards.together():  # before any rank waits for the others inside the phase
            check_weights(due)
    with undone_on_failure(rule), rule._shards.together():
        new = _ask(rule, "feedback", layers, due)
    if rule.takes_small_steps:
        new = {name: as_stored(due[name], each) for name, each in new.items()}
    write_feedback(due, new)
    return new


def run_once(rule: Any, layers: Layers) -> None:
    """Run a phase on any layers. An attached rule keeps the progress that it has on its own."""
    own = [name for name, layer in rule.layers.items() if layer in layers.values()]
    if len(own) == len(layers):
        return run_phase(rule, dict.fromkeys(own))
    with undone_on_failure(rule, always=bool(rule.layers)):
        if rule.layers:
            rule.records = {}
        move_to(rule, layers, layers)
        run_phase(rule, dict.fromkeys(layers))
        rule.layers = {}
        rule._workspace.clear()


@torch.no_grad()
def start(rule: Any, names: Collection[str]) -> None:
    """Give the named layers their first B. One rank may do that alone, in a forward pass."""
    shards = rule._shards.own_parts(_with_values(rule.layers))
    if new := {name: shards[name] for name in names if name in shards}:
        check_weights(new)
        rule.due, learned, rule.state = dict.fromkeys(new), rule.state, dict(rule.state)
        write_feedback(new, _ask(rule, "start", shards, new))
        if rule.phases:  # A layer that joins late must not reset what the others have learned.
            rule.state = learned


def start_together(rule: Any, names: Collection[str]) -> None:
    """Run ``start`` on all ranks."""
    with rule._shards.together():
        start(rule, names)
    rule._shards.publish(rule.layers)


def write_feedback(layers: Layers, feedbacks: Mapping[str, Tensor]) -> None:
    """Give each of the layers its new B, if it has one. A missing synapse gets none."""
    targets = {name: layers[name].feedback for name in feedbacks}
    if targets:
        values = [_on_device_of(targets[name], each) for name, each in feedbacks.items()]
        foreach.copy_(list(targets.values()), values)
    clear_missing(layers, feedbacks)


def _on_device_of(feedback: Tensor, values: Tensor) -> Tensor:
    is_there = values.device == feedback.device
    return values if is_there else values.to(feedback.dtype).to(feedback.device)


def clear_missing(layers: Layers, renewed: Collection[str]) -> None:
    """Set B to zero where W is pruned. A B that was ``renewed`` also takes a computed W's zeros."""
    for name, layer in layers.items():
        if name in renewed:
            missing = layer.missing_synapses()
        else:
            missing = computed.pruned_synapses(*layer.home)
        if missing is not None:
            layer.feedback.masked_fill_(missing, 0)


def check_names(names: Iterable[object], layers: Layers, source: str) -> None:
    """Raise a ValueError if the method ``source`` has returned a name that no layer has."""
    if unknown := [name for name in names if name not in layers]:
        raise ValueError(
            f"{source} returned the name {unknown[0]!r}, which is none of its layers. Use those "
            f"in its argument: {', '.join(map(repr, layers))}."
        )


def _with_values(layers: Layers) -> Layers:
    return {name: layer for name, layer in layers.items() if not layer.ensure_feedback().is_meta}


def _ask(rule: Any, method: str, layers: Layers, due: Layers) -> dict[str, Tensor]:
    """Call a rule's ``feedback`` or ``start``, and return the checked Bs of the layers ``due``."""
    with ExitStack() as stack:
        device = next(iter(due.values())).feedback.device
        stack.enter_context(torch.autocast(device.type, enabled=False))
        # Inside, a computed weight is the W that a product would use now, and can be read freely.
        for owner, name in (layer.home for layer in layers.values()):
            if name not in own_parameters(owner):
                stack.enter_context(computed.settled(owner, name))
        result, source = getattr(rule, method)(layers), f"{type(rule).__name__}.{method}"
    if not isinstance(result, Mapping):
        raise ValueError(
            f"{source} returned a {type(result).__name__}. Return a dict with the new B of each "
            "layer under the layer's name, or {} to change none."
        )
    check_names(result, layers, source)
    new = {
        name: _in_shape(result[name], layer.feedback.shape, name, layer, source)
        for name, layer in due.items()
        if name in result
    }
    if isinstance(result, CheckedFeedback):
        return new
    # A value that is finite in float32 may not be in B's own dtype.
    stored = {name: each.to(due[name].feedback.dtype) for name, each in new.items()}
    if broken := first_not_finite(stored):
        check_feedback({broken: due[broken]})
        raise ValueError(
            f"{source} returned NaN or infinite values for layer {broken!r}, whose B is "
            f"{stored[broken].dtype}. No B has been changed."
        )
    return new


def _in_shape(
    values: object, shape: torch.Size, name: str, layer: ReciprocalLayer, source: str
) -> Tensor:
    """Give a new B its layer's shape, if it has that of the layer's matrices or is flat."""
    found = f"a {type(values).__name__}"
    if isinstance(values, Tensor):
        if values.shape == shape:
            return plain(values)
        groups, n_out, n_in = layer.matrix_shape
        if values.shape in ((groups, n_out, n_in), (groups * n_out, n_in), (shape.numel(),)):
            return plain(values).reshape(shape)
        found = f"the shape {tuple(values.shape)}"
    raise ValueError(
        f"{source} returned {found} for layer {name!r}. Return a tensor of the shape "
        f"{tuple(shape)}: B is stored like W, and not transposed."
    )
