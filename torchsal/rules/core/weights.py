"""What rules share in computing with W and B: precision, uneven plasticity, and checks."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.nn.routing.usage import refuse_quantised
from torchsal.rules.core.vectors import summed_norms, wide_dtype
from torchsal.seeds import log_normal, seeded_generator


def widened(tensor: Tensor) -> Tensor:
    """Convert to at least float32, in which rules compute."""
    return tensor.to(wide_dtype(tensor))


def variation_factors(rule: Any, variation: float, position: int, like: Tensor) -> Tensor:
    """Return a fixed factor for each of a layer's synapses, of mean 1 and spread ``variation``.

    The factors are log-normal, so no synapse learns backwards. They follow from the seed and the
    layer's position, on any device. The result is flat and shared, so it must not be written to.
    """
    seed, count = rule.seed_of(position), like.numel()

    def draw() -> Tensor:
        generator = seeded_generator("cpu", seed, "variation", position)
        normal = torch.randn(count, generator=generator, device="cpu", dtype=torch.float32)
        return log_normal(normal, variation).to(like.device, wide_dtype(like))

    key = variation, seed, count, like.device, wide_dtype(like)
    return rule._workspace.kept(("variation", position), key, draw)


def varied(rule: Any, update: Tensor, variation: float, position: int) -> Tensor:
    """Scale each synapse's update by its own fixed factor."""
    if not variation:
        return update
    return update * variation_factors(rule, variation, position, update).view(update.shape)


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


def are_finite(tensors: Collection[Tensor]) -> bool:
    """Return whether all tensors are finite. If they are, that takes one read of a device."""
    # The norm is the cheap test, but it can also overflow on finite values.
    if not tensors or math.isfinite(summed_norms(list(tensors))):
        return True
    return all(each.isfinite().all() for each in tensors)


def first_not_finite(tensors: dict[str, Tensor]) -> str | None:
    """Return the name of a tensor that holds a NaN or an infinity, if there is one."""
    if are_finite(tensors.values()):
        return None
    return next(name for name, each in tensors.items() if not each.isfinite().all())


def check_feedback(layers: Layers) -> None:
    """Raise a ValueError if a B is not finite. This is for rules that build on the last B."""
    if name := first_not_finite({name: layer.feedback for name, layer in layers.items()}):
        raise ValueError(
            f"Layer {name!r} has NaN or infinite feedback weights. Load a checkpoint, or "
            "set layer.feedback to finite values."
        )


def check_form(name: str, layer: ReciprocalLayer, weight: Tensor) -> None:
    """Raise an error if a layer's W is quantised, or has another shape than its B."""
    refuse_quantised(layer, weight, name)
    if weight.shape != layer.feedback.shape:
        raise RuntimeError(
            f"Layer {name!r} has W of shape {tuple(weight.shape)} but B of shape "
            f"{tuple(layer.feedback.shape)}. After resizing a layer, convert the model again."
        )


def check_weights(layers: Layers) -> None:
    """Raise an error if a W is quantised, has another shape than its B, or is not finite."""
    weights = {name: layer.present_weight() for name, layer in layers.items()}
    for name, layer in layers.items():
        check_form(name, layer, weights[name])
    if broken := first_not_finite(weights):
        raise ValueError(
            f"Layer {broken!r} has NaN or infinite weights, so its B was left as it is. Training "
            "has probably diverged: lower the learning rate or go back to a checkpoint."
        )
