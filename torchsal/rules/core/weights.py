"""Views of a layer's weights that several rules need."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.seeds import seeded_generator


def widened(tensor: Tensor) -> Tensor:
    """Rules compute in at least float32."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def matrix_shape(layer: ReciprocalLayer) -> tuple[int, int, int]:
    """``(groups, out, in)``: a convolution is its kernel as one matrix for each group."""
    groups, shape = getattr(layer, "groups", 1), layer.feedback.shape
    return groups, shape[0] // groups, math.prod(shape[1:])


def varied(update: Tensor, variation: float, seed: int, position: int) -> Tensor:
    """Scale each synapse's update by its own fixed factor, of mean 1 and spread ``variation``.

    The factors are log-normal, so no synapse learns backwards. They follow from the seed and the
    layer's position, and need no storage.
    """
    if not variation:
        return update
    variance = math.log1p(variation**2)
    generator = seeded_generator("cpu", seed, "variation", position)
    normal = torch.randn(update.numel(), generator=generator, device="cpu", dtype=torch.float32)
    return update * (normal * math.sqrt(variance) - variance / 2).exp().to(update).view(
        update.shape
    )


def fastest_factor(variation: float, synapses: int) -> float:
    """A bound that all of :func:`varied`'s factors are likely to keep. It reads none of them."""
    variance = math.log1p(variation**2)
    deviations = math.sqrt(2 * math.log(synapses + 10))
    return math.exp(deviations * math.sqrt(variance) - variance / 2)


def check_feedback(layers: Mapping[str, ReciprocalLayer]) -> None:
    """For rules that build on B, which must then be finite like W."""
    for name, layer in layers.items():
        if not layer.feedback.sum().isfinite() and not layer.feedback.isfinite().all():
            raise ValueError(
                f"Layer {name!r} has NaN or infinite feedback weights. Load a checkpoint, or "
                "set layer.feedback to finite values."
            )
