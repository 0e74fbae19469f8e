"""Whether a forward pass needs B, and the record of that in ``sends_errors``."""

import weakref
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.nn.layers import functional
from torchsal.nn.layers.base import ReciprocalLayer

#: The layers whose ``sends_errors`` is False, by id, where a compiled graph can reach them.
_idle: "weakref.WeakValueDictionary[int, ReciprocalLayer]" = weakref.WeakValueDictionary()


def routed_input(layer: ReciprocalLayer, input: Tensor) -> Tensor | None:
    """Return the input if its gradient must pass through B, or None if the stock layer will do."""
    if not torch.is_grad_enabled():
        return None
    if is_compiling():
        # A checkpointed graph may not set attributes, so only a wrong False is put right.
        if layer.sends_errors is False and input.requires_grad and is_dynamo_compiling():
            return _wake(input, id(layer))
        return input
    if input.requires_grad or _is_transformed(input):
        if not layer.sends_errors:
            layer.sends_errors = True
        return input
    if layer.sends_errors is None:
        layer.sends_errors = False
        _idle[id(layer)] = layer
    return None


def never_called(layers: Mapping[str, ReciprocalLayer]) -> list[str]:
    """Name the layers whose W has a gradient although a pass called only the other layers."""
    unseen = [name for name, layer in layers.items() if layer.sends_errors is None]
    if functional.ever_compiled or len(unseen) == len(layers):
        return []
    weights = {name: layers[name].weight for name in unseen}
    return [name for name, weight in weights.items() if weight.is_leaf and weight.grad is not None]


def _is_transformed(input: Tensor) -> bool:
    """Under ``torch.func`` a tensor is a wrapper without memory, which hides ``requires_grad``."""
    if input.layout != torch.strided:
        return False
    try:
        input.untyped_storage()
    except RuntimeError:
        return True
    return False


@torch.library.custom_op("torchsal::wake", mutates_args=())
def _wake(input: Tensor, layer_id: int) -> Tensor:
    """Set ``sends_errors`` from inside a graph. The next call compiles a graph without this."""
    if layer_id in _idle:
        _idle.pop(layer_id).sends_errors = True
    return input.clone()


_wake.register_fake(lambda input, layer_id: torch.empty_like(input))
_wake.register_autograd(lambda ctx, error: (error, None))
