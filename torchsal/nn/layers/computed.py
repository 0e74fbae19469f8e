"""Weights that torch computes from other parameters: by a parametrisation, or by a hook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchsal.compat import forward_hooks, own_buffers, own_modules, own_parameters, pruned_name

_INGREDIENTS = ("orig", "g", "v", "raw")


def parametrisations_of(module: nn.Module) -> dict[str, nn.Module]:
    """Return a module's parametrisations, by the name of the tensor that each computes."""
    if "parametrizations" not in own_modules(module):
        return {}
    found = own_modules(module)["parametrizations"]
    return dict(found.items()) if isinstance(found, nn.ModuleDict) else {}


def hooked_weights(module: nn.Module) -> dict[str, Callable[[], Tensor]]:
    """Return, for each tensor that a hook sets before a pass, a function for its present value."""
    found: dict[str, Callable[[], Tensor]] = {}
    for hook in forward_hooks(module)[0].values():
        if isinstance(hook, BasePruningMethod):
            found[pruned_name(hook)] = partial(hook.apply_mask, module)
        elif isinstance(hook, WeightNorm):
            found[hook.name] = partial(hook.compute_weight, module)
        elif isinstance(hook, SpectralNorm):
            found[hook.name] = partial(hook.compute_weight, module, do_power_iteration=False)
    return found


def sources_of(module: nn.Module, name: str) -> list[nn.Parameter]:
    """Return the parameters that an optimizer moves to change a module's weight of this name."""
    if (own := own_parameters(module).get(name)) is not None:
        return [own]
    if (steps := parametrisations_of(module).get(name)) is not None:
        return list(steps.parameters())
    found = (own_parameters(module).get(f"{name}_{ending}") for ending in _INGREDIENTS)
    return [each for each in found if each is not None]


def pruned_synapses(module: nn.Module, name: str) -> Tensor | None:
    """Return a mask of the entries that pruning has removed from a weight, or ``None``."""
    mask = own_buffers(module).get(f"{name}_mask")
    return None if mask is None or name in own_parameters(module) else mask == 0


@contextmanager
def settled(module: nn.Module, name: str) -> Iterator[None]:
    """Keep a computed weight up to date inside the block, and let reading it change nothing.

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
