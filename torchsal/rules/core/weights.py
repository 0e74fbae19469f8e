"""What rules share in computing with W and B: precision, uneven plasticity, and checks."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.nn.routing.usage import refuse_quantised
from torchsal.seeds import log_normal, seeded_generator


def widened(tensor: Tensor) -> Tensor:
    """Convert to at least float32, in which rules compute."""
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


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


def are_finite(tensors: Collection[Tensor]) -> bool:
    """Return whether all tensors are finite. If they are, that takes one read of a device."""
    # The norm is the cheap test, but it can also overflow on finite values.
    return math.isfinite(get_total_norm(tensors)) or all(x.isfinite().all() for x in tensors)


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


def check_weights(layers: Layers) -> None:
    """Raise an error if a W is quantised, has another shape than its B, or is not finite."""
    weights = {}
    for name, layer in layers.items():
        weight = weights[name] = layer.present_weight()
        refuse_quantised(layer, weight, name)
        if weight.shape != layer.feedback.shape:
            raise RuntimeError(
                f"Layer {name!r} has W of shape {tuple(weight.shape)} but B of shape "
                f"{tuple(layer.feedback.shape)}. After resizing a layer, convert the model again."
            )
    if broken := first_not_finite(weights):
        raise ValueError(
            f"Layer {broken!r} has NaN or infinite weights, so its B was left as it is. Training "
            "has probably diverged: lower the learning rate or go back to a checkpoint."
        )
