"""Run a model for a measurement, with gradients on, and leave it as it was."""

import copy
import random
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchsal.compat import forward_hooks, own_buffers
from torchsal.nn.layers.finding import every_layer
from torchsal.nn.layers.rule_hooks import RuleHook
from torchsal.nn.layers.sharding import reshard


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
    hooks = [getattr(each, "__self__", each) for each in hooks]
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.compiler.set_stance("force_eager"),
        _same_noise(model),
        _same_attributes([*modules, *layers, *(x for x in hooks if isinstance(x, RuleHook))]),
        _on_copied_state(modules, spared=[layer.ensure_feedback() for layer in layers]),
        _same_small_parameters(model),
    ):
        for layer in layers:
            vars(layer)["watcher"] = None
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
        x for x in model.parameters() if type(x) is nn.Parameter and x.ndim < 2 and not x.is_meta
    ]
    values = [each.detach().clone() for each in small]
    try:
        yield
    finally:
        for parameter, value in zip(small, values, strict=True):
            if not torch.equal(parameter, value):
                parameter.data.copy_(value)
