"""Whether a product needs B, and the record of that on the layer that holds B."""

import weakref
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.compiler import is_compiling, is_dynamo_compiling


class Holder(Protocol):
    """What a product needs of a ``ReciprocalLayer``, which describes these members."""

    sends_errors: bool | None
    is_synapse: bool | None
    looks_like_data: bool
    copies_weight: int
    auditor: Any
    said: set[Any]
    placement: Any
    changes: int
    feedback: Tensor

    @property
    def label(self) -> str: ...
    def sources(self) -> list[Any]: ...
    def note_product(self) -> None: ...
    def is_transported(self) -> bool: ...
    def feedback_in_use(self) -> Tensor: ...
    def effective_weight(self, weight: Tensor | None = None) -> Tensor: ...
    def stands_for(self, lineage: Any) -> bool: ...


#: The layers that are not known to send errors, by id, where a compiled graph can reach them.
idle: "weakref.WeakValueDictionary[int, Holder]" = weakref.WeakValueDictionary()


def valued(weight: Tensor, values: Tensor) -> Tensor:
    """Exactly these values, whose gradient goes to ``weight``."""
    return values + (weight - weight.detach()) if torch.is_grad_enabled() else values


def routed_input(layer: Holder, input: Tensor) -> Tensor | None:
    """Return the input if its error must pass through B, or None if the stock product will do."""
    if not torch.is_grad_enabled():
        return None
    if is_compiling():
        # A checkpointed graph may not set attributes, so only a wrong False is put right.
        is_wrong = layer.sends_errors is False or layer.is_synapse is False
        if is_wrong and input.requires_grad and is_dynamo_compiling():
            input = _wake(input, id(layer))
        return None if layer.copies_weight and layer.is_transported() else input
    if not layer.is_synapse:
        layer.note_product()
    if needs_error(input):
        if not layer.sends_errors:
            layer.sends_errors = True
        return None if layer.copies_weight and layer.is_transported() else input
    if layer.sends_errors is None:
        layer.sends_errors = False
        idle[id(layer)] = layer
    return None


def announce(layer: Holder, output: Tensor) -> Tensor:
    """Tell an audit that the error at ``output`` returns through the layer's B."""
    if layer.auditor is not None:
        layer.auditor.routed(layer, output)
    return output


def needs_error(input: Tensor) -> bool:
    return input.requires_grad or is_transformed(input)


def is_transformed(input: Tensor) -> bool:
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
    if (layer := idle.pop(layer_id, None)) is not None:
        layer.sends_errors = True
        layer.note_product()
    return input.clone()


_wake.register_fake(lambda input, layer_id: torch.empty_like(input))
_wake.register_autograd(lambda ctx, error: (error, None))
