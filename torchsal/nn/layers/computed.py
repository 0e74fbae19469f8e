"""Weights that torch computes from other parameters: by a parametrisation, or by a hook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_INGREDIENTS = ("orig", "g", "v", "raw")


def parametrisations_of(module: nn.Module) -> dict[str, nn.Module]:
    if "parametrizations" not in module._modules:
        return {}
    found = module._modules["parametrizations"]
    return dict(found.items()) if isinstance(found, nn.ModuleDict) else {}


def hooked_weights(module: nn.Module) -> dict[str, Callable[[], Tensor]]:
    """For each tensor that a hook sets before a forward pass, a function for its present value."""
    found: dict[str, Callable[[], Tensor]] = {}
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, BasePruningMethod):
            found[hook._tensor_name] = partial(hook.apply_mask, module)
        elif isinstance(hook, WeightNorm):
            found[hook.name] = partial(hook.compute_weight, module)
        elif isinstance(hook, SpectralNorm):
            found[hook.name] = partial(hook.compute_weight, module, do_power_iteration=False)
    return found


def sources_of(module: nn.Module, name: str) -> list[nn.Parameter]:
    """The parameters that an optimizer moves to change this weight."""
    if (own := module._parameters.get(name)) is not None:
        return [own]
    if (steps := parametrisations_of(module).get(name)) is not None:
        return list(steps.parameters())
    found = (module._parameters.get(f"{name}_{ending}") for ending in _INGREDIENTS)
    return [each for each in found if each is not None]


def pruned_synapses(module: nn.Module, name: str) -> Tensor | None:
    mask = module._buffers.get(f"{name}_mask")
    return None if mask is None or name in module._parameters else mask == 0


@contextmanager
def settled(module: nn.Module, name: str) -> Iterator[None]:
    """Inside, a computed weight is up to date, and reading it changes and draws nothing.

    A hook's weight is otherwise that of the last forward pass, and in training mode a spectral
    norm iterates on every reading.
    """
    steps, compute = parametrisations_of(module).get(name), hooked_weights(module).get(name)
    modes = {part: part.training for part in steps.modules()} if steps is not None else {}
    last = vars(module).get(name)
    try:
        for part in modes:
            part.training = False
        if compute:
            with torch.no_grad():
                vars(module)[name] = compute()
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
        if compute:
            vars(module)[name] = last
