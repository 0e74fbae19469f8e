"""Follow the shape of one step of one sample through a chain, and name a node that does not fit."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.nir.topology import MATRICES, POOLS, Stage

Shape = tuple[int, ...]


def with_shapes(stages: list[Stage], declared: Any) -> list[Stage]:
    """Give each stage the shape of its input.

    Args:
        stages: The chain.
        declared: The shape in the graph's Input node, or None. It may include a batch.

    Returns:
        The same stages. They have no shapes if the graph does not tell the first.

    Raises:
        ValueError: If a node cannot take what the node before it gives.
    """
    shape, shaped = _first_shape(stages[0], declared) if stages else None, []
    if shape is None:
        return stages
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        shaped.append(stage._replace(shape=shape))
        try:
            shape = tuple(_output(stage, following, torch.empty(shape, device="meta")).shape)
        except (RuntimeError, IndexError, ValueError) as error:
            stage.misfit(f"it cannot take steps of shape {shape} ({str(error).rstrip('.')})")
    return shaped


def per_neuron(stage: Stage, name: str, values: Tensor) -> Tensor:
    """Shape a node's parameter so that it broadcasts against one step of one sample."""
    shape = stage.shape
    if shape is None:
        return values
    while values.ndim > len(shape) and len(values) == 1:  # These stand for time or the batch.
        values = values[0]
    if len(shape) == 3 and values.shape == shape[:1]:
        values = values[:, None, None]
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
        stage.misfit(f"its {name} has the shape {tuple(values.shape)}, but its input has {shape}")
    return values


def flattened_dims(stage: Stage, following: Stage | None) -> tuple[int, int]:
    """Return the first and last dimension of one step of one sample that a Flatten joins.

    Some libraries count a batch dimension here. Before a matrix there is only one reading.
    """
    matrix = np.shape(following.node.weight) if following and following.kind in MATRICES else ()
    if stage.shape is not None and matrix[-1:] == (math.prod(stage.shape),):
        return 0, -1
    own = stage.node.input_type["input"]
    extra = 0 if own is None or stage.shape is None else max(len(own) - len(stage.shape), 0)
    first, last = int(stage.node.start_dim), int(stage.node.end_dim)
    return first if first < 0 else max(first - extra, 0), last if last < 0 else last - extra


def convolution_of(node: Any) -> tuple[Any, ...]:
    """Return the arguments of ``nn.Conv2d``, up to ``groups``."""
    (outputs, inputs, *size), groups = node.weight.shape, int(node.groups)
    padding = node.padding if isinstance(node.padding, str) else _pair(node.padding)
    return inputs * groups, outputs, size, _pair(node.stride), padding, _pair(node.dilation), groups


def pooling_of(node: Any) -> tuple[Any, Any, Any]:
    """Return the arguments of ``nn.AvgPool2d``, up to ``padding``."""
    return _pair(node.kernel_size), _pair(node.stride), _pair(node.padding)


def _first_shape(first: Stage, declared: Any) -> Shape | None:
    """Return the input's shape, from the first node itself where that tells it."""
    node, shape = first.node, None if declared is None else tuple(np.ravel(declared).tolist())
    if first.kind in MATRICES:
        return np.shape(node.weight)[-1:]
    if first.kind == "Conv2d" and node.input_shape is not None:
        return node.weight.shape[1] * int(node.groups), *_pair(node.input_shape)
    return shape[-3:] if shape and first.kind in ("Conv2d", *POOLS) else shape


def _output(stage: Stage, following: Stage | None, step: Tensor) -> Tensor:
    node = stage.node
    if stage.kind in MATRICES:
        return F.linear(step, step.new_empty(node.weight.shape))
    if stage.kind == "Conv2d":
        return F.conv2d(step, step.new_empty(node.weight.shape), None, *convolution_of(node)[3:])
    if stage.kind in POOLS:
        return F.avg_pool2d(step, *pooling_of(node))
    if stage.kind == "Flatten":
        return step.flatten(*flattened_dims(stage._replace(shape=tuple(step.shape)), following))
    return step


def _pair(values: Any) -> tuple[int, int]:
    first, second = np.broadcast_to(values, 2).tolist()
    return int(first), int(second)
