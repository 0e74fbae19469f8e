"""Run a model forward and backward for a measurement, and leave it as it was."""

import copy
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from torchsal.compat import forward_hooks, own_buffers
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import RuleHook, every_layer, remove_rule_hooks, unrouted_parameters
from torchsal.nn.layers.sharding import gathered_weight, is_sharded, reshard, whole_of
from torchsal.nn.routing.untraced import numbers_of, plain


@contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """Let the block run the model, and then undo what that has changed.

    The block has gradients on and runs uncompiled, and the layers tell their rules nothing. Undone
    are changes to the modules' attributes, buffers and hooks, to the parameters that are no
    matrices, and to the random generators: those of torch, Python and NumPy, and any that a module
    holds. So two such blocks in a row see the same model and the same noise. Neither W nor B is
    copied.

    Args:
        model: The model.

    Raises:
        ValueError: If it has lazy layers.
    """
    if any(map(is_lazy, chain(model.parameters(), model.buffers()))):
        raise ValueError("This would initialise the model's lazy layers. Run one batch first.")
    reshard(model)  # FSDP swaps the modules' parameters, so the block must end as it starts.
    modules, layers = list(model.modules()), list(every_layer(model).values())
    hooks = [each for m in modules for table in forward_hooks(m) for each in table.values()]
    hooks = [x for each in hooks if isinstance(x := getattr(each, "__self__", each), RuleHook)]
    records = [*layers, *unrouted_parameters(model).values()]
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.compiler.set_stance("force_eager"),
        _same_noise(model),
        _same_attributes([*modules, *records, *hooks]),
        _on_copied_state(modules, spared=[layer.ensure_feedback() for layer in layers]),
        _same_small_parameters(model),
    ):
        for layer in layers:
            layer.watcher = None
        try:
            yield
        finally:
            reshard(model)


@contextmanager
def _same_noise(model: nn.Module) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.enter_context(torch.random.fork_rng(devices=[]))
        for device in {each.device for each in model.parameters()}:
            if device.type in ("cuda", "mps", "xpu"):
                stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        for each in chain.from_iterable(vars(module).values() for module in model.modules()):
            if isinstance(each, torch.Generator):
                stack.callback(each.set_state, each.get_state())
            elif isinstance(each, np.random.Generator):
                stack.callback(setattr, each.bit_generator, "state", each.bit_generator.state)
        yield


@contextmanager
def _same_attributes(objects: Iterable[object]) -> Iterator[None]:
    """Restore these objects' attributes, and the contents of those that are containers."""
    containers: list[Any] = [vars(each) for each in objects]
    containers += [x for each in containers for x in each.values() if _is_container(x)]
    contents = [copy.copy(each) for each in containers]
    try:
        yield
    finally:
        for container, content in zip(containers, contents, strict=True):
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(content)


def _is_container(value: object) -> bool:
    # Other subclasses may refuse to be changed, as the outputs of Hugging Face's models do.
    is_standard = type(value).__module__ in ("builtins", "collections")
    return is_standard and isinstance(value, dict | list | set)


@contextmanager
def _on_copied_state(modules: Sequence[nn.Module], spared: Sequence[Tensor]) -> Iterator[None]:
    """Put copies in the place of buffers and of tensors that are attributes.

    Writing the old values back afterwards would spoil a backward pass that has saved them.
    """
    copies = {id(each): each for each in spared}
    places = [
        (table, name, each)
        for module in modules
        for table in (own_buffers(module), vars(module))
        for name, each in table.items()
        if type(each) is Tensor and not each.requires_grad
    ]
    try:
        for table, name, each in places:
            if id(each) not in copies:
                copies[id(each)] = each.clone()
            table[name] = copies[id(each)]
        yield
    finally:
        for table, name, each in places:
            table[name] = each


@contextmanager
def _same_small_parameters(model: nn.Module) -> Iterator[None]:
    """Restore gains and scales, which quantisers and flows set from the data of some passes."""
    small = [
        each
        for each in model.parameters()
        if each.ndim < 2 and not each.is_meta and not is_sharded(each)
    ]
    values = [numbers_of(each).clone() for each in small]
    try:
        yield
    finally:
        for parameter, value in zip(small, values, strict=True):
            if not torch.equal(parameter, value):
                parameter.data.copy_(value)


def weight_gradients(
    model: nn.Module, loss: Callable[[], Tensor], *, backpropagate: bool
) -> tuple[Tensor, dict[ReciprocalLayer, list[Tensor]], bool]:
    """Run one forward and one backward pass, and leave the model as it was.

    Args:
        model: The model.
        loss: Runs the model, and returns a scalar.
        backpropagate: Whether errors return through the effective W, in place of B and of any
            direct path that a rule has added.

    Returns:
        The loss; for each trainable layer that ``loss`` has multiplied by, the gradient of each
        parameter that its W is made of; and whether an error was due through any B.

    Raises:
        TypeError: If ``loss`` returns no tensor.
        ValueError: If it returns no scalar, or one that needs no gradient.
    """
    layers = every_layer(model).values()
    with undisturbed(model), ExitStack() as stack:
        for layer in layers:
            layer.sends_errors, layer.backpropagates = None, backpropagate
        if backpropagate:
            for record in unrouted_parameters(model).values():
                record.backpropagates = True
            remove_rule_hooks(model.modules())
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
        gradients = {
            layer: [whole_of(found[x]) if x in found else torch.zeros_like(plain(x)) for x in own]
            for layer, own in sources.items()
            if layer.sends_errors is not None and any(x in found for x in own)
        }
        return value.detach(), gradients, any(layer.sends_errors for layer in layers)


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
