"""Reading, checking and writing the weights of a rule's layers."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torchsal.compat import own_parameters
from torchsal.nn.layers import computed
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.nn.routing.untraced import plain
from torchsal.nn.routing.usage import refuse_quantised
from torchsal.seeds import log_normal, seeded_generator


def widened(tensor: Tensor) -> Tensor:
    """Convert to at least float32, in which rules compute."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def varied(update: Tensor, variation: float, seed: int, position: int) -> Tensor:
    """Scale each synapse's update by its own fixed factor, of mean 1 and spread ``variation``.

    The factors are log-normal, so no synapse learns backwards. They follow from the seed and the
    layer's position, and need no storage.
    """
    if not variation:
        return update
    generator = seeded_generator("cpu", seed, "variation", position)
    normal = torch.randn(update.numel(), generator=generator, device="cpu", dtype=torch.float32)
    return update * log_normal(normal, variation).to(update).view(update.shape)


def as_taken(layer: ReciprocalLayer, update: Tensor) -> Tensor:
    """Hand an update of B to the layer's synapses, which a substrate's ``update`` makes uneven."""
    return layer.placement.taken(update) if layer.placement else update


def as_stored(layer: ReciprocalLayer, feedback: Tensor, *keys: int) -> Tensor:
    """An updated B as the layer's synapses can hold it."""
    return layer.placement.stored(feedback, *keys) if layer.placement else feedback


def fastest_factor(spreads: Sequence[float], synapses: int) -> float:
    """Bound the largest product of log-normal factors with these spreads, without reading one."""
    variance = sum(math.log1p(spread**2) for spread in spreads)
    deviations = math.sqrt(2 * math.log(synapses + 10))
    return math.exp(deviations * math.sqrt(variance) - variance / 2)


def check_feedback(layers: Layers) -> None:
    """Raise a ValueError if a B is not finite. This is for rules that build on the last B."""
    for name, layer in layers.items():
        if not is_finite(layer.feedback):
            raise ValueError(
                f"Layer {name!r} has NaN or infinite feedback weights. Load a checkpoint, or "
                "set layer.feedback to finite values."
            )


def is_finite(tensor: Tensor) -> bool:
    # The sum is the cheap test; it can also overflow on finite weights.
    return bool(tensor.sum().isfinite() or tensor.isfinite().all())


def with_values(layers: Layers) -> Layers:
    """Leave out the layers that are on the meta device."""
    return {name: layer for name, layer in layers.items() if not layer.ensure_feedback().is_meta}


def are_finite(tensors: Sequence[Tensor]) -> bool:
    """Return whether all tensors are finite. If they are, that takes one read for each device."""
    sums = [tensor.sum() for tensor in tensors]
    totals = [sum(x for x in sums if x.device == each) for each in {x.device for x in sums}]
    return all(math.isfinite(total) for total in totals) or all(map(is_finite, tensors))


def check_weights(layers: Layers) -> None:
    """Raise an error if a W is quantised, has another shape than its B, or is not finite."""
    for name, layer in layers.items():
        for source in layer.sources():
            refuse_quantised(layer, source, name)
    weights = {name: layer.present_weight() for name, layer in layers.items()}
    for name, layer in layers.items():
        weight = weights[name]
        if weight.shape != layer.feedback.shape:
            raise RuntimeError(
                f"Layer {name!r} has W of shape {tuple(weight.shape)} but B of shape "
                f"{tuple(layer.feedback.shape)}. After resizing a layer, convert the model again."
            )
    if not are_finite(list(weights.values())):
        name = next(name for name, weight in weights.items() if not is_finite(weight))
        raise ValueError(
            f"Layer {name!r} has NaN or infinite weights, so its B was left as it is. Training "
            "has probably diverged: lower the learning rate or go back to a checkpoint."
        )


def check_names(names: Iterable[object], layers: Layers, source: str) -> None:
    """Raise a ValueError if the method ``source`` has returned a name that no layer has."""
    if unknown := [name for name in names if name not in layers]:
        raise ValueError(
            f"{source} returned the name {unknown[0]!r}, which is none of its layers. Use those "
            f"in its argument: {', '.join(map(repr, layers))}."
        )


def checked_result(result: object, layers: Layers, due: Layers, source: str) -> dict[str, Tensor]:
    """Check what the method ``source`` has returned, and return the new Bs of ``due``."""
    if not isinstance(result, Mapping):
        raise ValueError(
            f"{source} returned a {type(result).__name__}. Return a dict with the new B of each "
            "layer under the layer's name, or {} to change none."
        )
    check_names(result, layers, source)
    feedbacks = {
        name: _in_shape(result[name], name, due[name], source) for name in due if name in result
    }
    # A value that is finite in float32 may not be in B's own dtype.
    stored = {name: each.to(due[name].feedback.dtype) for name, each in feedbacks.items()}
    if not are_finite(list(stored.values())):
        name = next(name for name, each in stored.items() if not is_finite(each))
        check_feedback({name: due[name]})
        raise ValueError(
            f"{source} returned NaN or infinite values for layer {name!r}, whose B is "
            f"{stored[name].dtype}. No B has been changed."
        )
    return feedbacks


def _in_shape(values: object, name: str, layer: ReciprocalLayer, source: str) -> Tensor:
    """Give a new B its layer's shape, if it has that of the layer's matrices or is flat."""
    shape = layer.feedback.shape
    if not isinstance(values, Tensor):
        found = f"a {type(values).__name__}"
    else:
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


@contextmanager
def settled(layers: Layers) -> Iterator[None]:
    """Inside, ``layer.weight`` is the W that a product would use now, and can be read freely."""
    with ExitStack() as stack:
        for owner, name in (layer.home for layer in layers.values()):
            if name not in own_parameters(owner):
                stack.enter_context(computed.settled(owner, name))
        yield


def write_feedback(layers: Layers, feedbacks: Mapping[str, Tensor]) -> None:
    """Give each of the layers its new B, if it has one. A missing synapse gets none."""
    for name, layer in layers.items():
        feedback = layer.feedback
        if name in feedbacks:
            feedback.copy_(feedbacks[name])
            missing = layer.missing_synapses()
        else:
            missing = computed.pruned_synapses(*layer.home)
        if missing is not None:
            feedback.masked_fill_(missing, 0)
