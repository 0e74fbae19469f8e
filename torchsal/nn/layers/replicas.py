"""Under ``DistributedDataParallel`` (DDP), send the first rank's B once, and not before each pass.

DDP broadcasts every buffer before every forward pass, as a batch norm's statistics need. B is as
large as W, and like W it stays equal on all ranks by itself, since rules give each the same update.

A model cannot say which buffers DDP should skip, because it does not know what will be wrapped
around it. So a hook of torch's tells us when a wrapper is built, and that wrapper gets a hook of
its own, which takes the Bs over.
"""

import functools
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.compiler import is_compiling
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from torchsal.compat import is_joining, never_compiled_alone, skip_in_ddp, skipped_by_ddp
from torchsal.nn.layers.sharding import local_part


@functools.cache
def watch_wrappers() -> None:
    """Have each later DDP that wraps a layer leave its B to us. Further calls do nothing."""
    register_module_module_registration_hook(_on_new_child)


def _on_new_child(parent: nn.Module, _name: str, child: nn.Module | None) -> None:
    if isinstance(parent, DistributedDataParallel) and child is not None and _layers_in(child):
        parent.register_forward_pre_hook(_SendOnce(skipped_by_ddp(parent)))


class _SendOnce:
    """Sends each B before its first training pass, and again after it has been drawn anew.

    Those are the same passes on all ranks. A load is no such occasion: one rank alone may load an
    averaged model to evaluate it, and would then wait for the others for ever.

    Attributes:
        local: The names that the user has told DDP to skip. They may differ between ranks.
        sent: For each B that has been sent, how often it had been drawn by then.
    """

    def __init__(self, local: set[str]) -> None:
        self.local = local
        self.sent: dict[Any, int] = {}

    @never_compiled_alone
    def __call__(self, wrapper: DistributedDataParallel, _inputs: Any) -> None:
        if is_compiling():
            return
        layers = _layers_in(wrapper.module)
        if not (new := [x for x in layers if self.sent.get(x) != x.draws]):
            return
        feedbacks = {layer.ensure_feedback() for layer in new}
        named = {name: x for name, x in wrapper.module.named_buffers() if x in feedbacks}
        # A rank that has run out of batches repeats only the collectives that DDP knows of.
        if is_joining(wrapper):
            return
        skip_in_ddp(wrapper, named)
        if not torch.is_grad_enabled():  # One rank may evaluate alone.
            return
        for own in (local_part(x) for name, x in named.items() if name not in self.local):
            shared = own.contiguous()
            dist.broadcast(shared, group=wrapper.process_group, group_src=0)
            own.copy_(shared)
        self.sent = {layer: layer.draws for layer in layers}


def _layers_in(model: nn.Module) -> list[Any]:
    owners: list[Any] = [x for x in model.modules() if hasattr(type(x), "_stored_layers")]
    return [layer for owner in owners for layer in owner._stored_layers()]
