"""What rules need to know of torch's optimizers."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsal.compat import foreach
from torchsal.nn.layers.finding import Layers
from torchsal.nn.layers.sharding import is_sharded, whole_of


class NotBuiltYet:
    """In place of an optimizer: follow whichever comes to train the layers."""


Optimizers: TypeAlias = Optimizer | Iterable[Optimizer] | NotBuiltYet | None


def checked_optimizers(given: Optimizers, layers: Layers, known: Layers) -> list[Optimizer] | None:
    """Return the optimizers that really step and train a layer, or all if the layers are frozen."""
    if given is None or isinstance(given, NotBuiltYet):
        return None if given is None else []
    found = dict.fromkeys(map(unwrapped, given if isinstance(given, list | tuple) else [given]))
    training = [optimizer for optimizer in found if trained_by(optimizer, known)]
    if not training and not (found and all(layer.is_frozen for layer in layers.values())):
        raise ValueError(
            f"The optimizer holds none of the weights of {', '.join(layers)}. Pass the optimizer "
            "that was built from this model's parameters, freeze the layers that are not to be "
            "trained, or pass no optimizer and call rule.step()."
        )
    return training or list(found)


def unwrapped(optimizer: Any) -> Optimizer:
    """Return the torch optimizer inside the wrappers that Lightning and Accelerate hand out."""
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"Expected a torch optimizer, but got {type(optimizer).__name__}. "
            "Call rule.attach(model, optimizer)."
        )
    return optimizer


def trained_by(optimizer: Optimizer, layers: Layers) -> set[str]:
    """Return the names of the layers whose W this optimizer holds."""
    held = set(map(id, parameters_of(optimizer)))
    return {name for name, layer in layers.items() if not held.isdisjoint(map(id, layer.sources()))}


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """Return the parameters that an optimizer holds now."""
    return [each for group in optimizer.param_groups for each in group["params"]]


def is_inside(inner: Optimizer, outer: Optimizer) -> bool:
    """Return whether ``outer`` holds ``inner``. If not, an exception has ended outer's step."""
    for held in outer.__dict__.values():
        if held is inner or (isinstance(held, list | tuple) and any(x is inner for x in held)):
            return True
    return False


def is_dry_run(
    optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Tensor | bool:
    """Tell whether a step that is about to begin can do nothing but create the optimizer's state.

    Torch's ``get_state_dict`` and ``set_state_dict`` make such a step, with zero gradients and a
    learning rate of 0. It is no part of the training, unlike the first step of a warm-up from 0.
    If only the gradients can tell, the answer is a flag on their device.
    """
    if getattr(optimizer, "state", None) or any(args[1:]) or kwargs.get("closure"):
        return False
    rates = [group.get("lr", 1) for group in optimizer.param_groups]
    # Those helpers put their 0 on the host, so a rate on a GPU need not be read.
    if any(not getattr(rate, "is_cpu", True) or rate for rate in rates):
        return False
    gradients = [each.grad for each in parameters_of(optimizer) if each.grad is not None]
    if not gradients:
        return False
    sums = [whole_of(each.abs().sum()) for each in gradients if is_sharded(each)]
    if plain := [
        x.coalesce().values() if x.is_sparse else x for x in gradients if not is_sharded(x)
    ]:
        sums += foreach.norm(plain, 1)
    return ~torch.stack([each.to(sums[0].device) for each in sums]).any()
