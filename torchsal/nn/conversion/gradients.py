"""The weight gradients of a loss, through B or by backpropagation, without touching ``.grad``."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from torch.nn.parallel import DistributedDataParallel

from torchsal.nn.conversion import first_step
from torchsal.nn.conversion.snapshot import undisturbed
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.layers.rule_hooks import remove_rule_hooks
from torchsal.nn.layers.sharding import gathered_weight, whole_of
from torchsal.nn.routing.untraced import plain


def weight_gradients(
    model: nn.Module, loss: Callable[[], Tensor], *, backpropagate: bool
) -> tuple[Tensor, dict[ReciprocalLayer, list[Tensor]]]:
    """Run one forward and one backward pass, and leave the model as it was.

    Args:
        model: The model.
        loss: Runs the model, and returns a scalar.
        backpropagate: Whether errors return through the effective W, in place of B and of any
            direct path that a rule has added.

    Returns:
        The loss, and for each trainable layer that ``loss`` has multiplied by, the gradient of
        each parameter that its W is made of.

    Raises:
        TypeError: If ``loss`` returns no tensor.
        ValueError: If it returns no scalar, or one that needs no gradient.
    """
    layers = every_layer(model).values()
    with undisturbed(model), ExitStack() as stack:
        for layer in layers:
            vars(layer).update(sends_errors=None, backpropagates=backpropagate)
        if backpropagate:
            remove_rule_hooks(model.modules())
            first_step.disarm(model.modules())
        for module in model.modules():
            if isinstance(module, DistributedDataParallel):
                stack.enter_context(module.no_sync())
        parameters = list(model.parameters())
        value = _checked(loss())
        sources = {layer: [x for x in layer.sources() if x.requires_grad] for layer in layers}
        found = _gradients(value, parameters)
        for layer in layers:  # Under FSDP, the gradient reaches a gathered W and not the shard.
            if (gathered := gathered_weight(layer)) is not None and gathered in found:
                found[sources[layer][0]] = found[gathered]
        return value.detach(), {
            layer: [whole_of(found[x]) if x in found else torch.zeros_like(plain(x)) for x in own]
            for layer, own in sources.items()
            if layer.sends_errors is not None and any(x in found for x in own)
        }


def _checked(value: object) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"loss() must return a scalar tensor, but gave {type(value).__name__}.")
    if value.numel() != 1:
        raise ValueError(
            f"loss() must return a scalar, but gave the shape {tuple(value.shape)}. Take its mean."
        )
    if not value.requires_grad:
        raise ValueError(
            "The result of loss() needs no gradient. Unfreeze the model, and do not detach the "
            "loss or compute it under torch.no_grad()."
        )
    return whole_of(plain(value))


def _gradients(value: Tensor, parameters: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    """Run the backward pass, and return the gradient of each leaf that it reaches.

    ``torch.autograd.grad`` is preferred, since it wakes no hook of DistributedDataParallel. It
    cannot see into a reentrant checkpoint, whose ``parameters`` are not in the graph yet. The graph
    is retained, since a part of it may be older than this pass and still be needed by its owner.
    """
    in_graph = leaves_of([value])
    leaves = list(dict.fromkeys([*in_graph, *(x for x in parameters if x.requires_grad)]))
    with ExitStack() as stack:
        for leaf in leaves:
            stack.enter_context(gradient_set_aside(leaf))
        found: dict[Tensor, Tensor] = {}
        if any(node.name() == "CheckpointFunctionBackward" for node in _nodes_before([value])):
            value.backward(retain_graph=True)
        else:
            returned = torch.autograd.grad(value, in_graph, retain_graph=True, allow_unused=True)
            found = {
                x: each for x, each in zip(in_graph, returned, strict=True) if each is not None
            }
        for leaf in leaves:
            if leaf.grad is not None:  # A reversible layer's backward writes to .grad itself too.
                found[leaf] = leaf.grad + found[leaf] if leaf in found else leaf.grad
        return found


@contextmanager
def gradient_set_aside(leaf: Tensor) -> Iterator[None]:
    """Take away ``.grad`` and the hooks that follow its accumulation, which may be optimizers."""
    with leaf.register_post_accumulate_grad_hook(id) as handle:
        table = handle.hooks_dict_ref()
    gradient, hooks = leaf.grad, dict(table)
    leaf.grad = None
    table.clear()
    try:
        yield
    finally:
        leaf.grad = gradient
        table.update(hooks)


def leaves_of(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Return the leaves of these tensors' autograd graph."""
    return [node.variable for node in _nodes_before(tensors) if hasattr(node, "variable")]


def _nodes_before(tensors: Iterable[Tensor]) -> Iterator[Any]:
    pending: list[Any] = [get_gradient_edge(each).node for each in tensors]
    seen = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            yield node
            pending += [source for source, _ in node.next_functions]
