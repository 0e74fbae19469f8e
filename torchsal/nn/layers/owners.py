"""Modules that hand out their weights as routed tensors, however those were put there."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import own_buffers, own_parameters, remove_forward_hook
from torchsal.nn.layers.computed import parametrisations_of, sources_of
from torchsal.nn.products.untraced import plain
from torchsal.nn.products.usage import Holder
from torchsal.nn.tracing.optimizers import watch_optimizers
from torchsal.nn.tracing.tensors import trace_weight, untrace_weight


class WeightOwner(nn.Module):
    """A module that hands out its weights as traced tensors.

    Loaders, ``functional_call``, pruning and parametrisations all replace a module's tensors. So
    whether a weight is routed is recorded here by its name, and applied to whatever has that name.
    """

    #: The layer that holds B for each routed weight.
    _routed: Mapping[str, Holder] = MappingProxyType({})
    #: Whether the module is part of one of torch's transformer layers. Those read its weights only
    #: for a fused kernel, so that an export can be given the effective W.
    _has_a_fused_path = False

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if name in self._routed:
            if _is_exporting() and self._has_a_fused_path:
                return self._routed[name].effective_weight(value)
            return _handed_out(value, self._routed[name])
        if name == "parametrizations" and self._routed and isinstance(value, nn.ModuleDict):
            _trace_parametrisations(self)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._routed and not isinstance(value, nn.Parameter):
            value = _handed_out(value, self._routed[name])
            # A hook computes W now. Its source, such as weight_orig, is no longer the weight.
            for source in () if is_compiling() else sources_of(self, name):
                untrace_weight(source if name not in own_parameters(self) else None)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        watch_optimizers()
        if vars(self).get("_traces_at_once"):
            _trace_parameters(self)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in () if keep_vars else (*own_parameters(self), *own_buffers(self)):
            if prefix + name in destination:
                destination[prefix + name] = plain(destination[prefix + name])


def route(owner: WeightOwner, name: str, holder: Holder, at_once: bool = True) -> None:
    """Route a module's weight through a layer's B.

    Args:
        owner: The module that has the weight.
        name: The weight's name there.
        holder: The layer that holds B.
        at_once: Whether a parameter changes its class now. Otherwise it does so when it is first
            read from its module with gradients on, which leaves torch's inference paths open.
    """
    watch_optimizers()
    vars(owner).update(_routed={**owner._routed, name: holder}, _traces_at_once=at_once)
    if at_once:
        _trace_parameters(owner)
    _trace_parametrisations(owner)
    if isinstance(vars(owner).get(name), Tensor):
        setattr(owner, name, vars(owner)[name])


def unroute(owner: WeightOwner) -> None:
    """Give a module its untraced weights back."""
    for steps in parametrisations_of(owner).values():
        if hook := vars(steps).pop("_routing_hook", None):
            remove_forward_hook(steps, hook[0])
    for parameter in owner.parameters(recurse=False):
        untrace_weight(parameter)
    for name in ("_routed", "_traces_at_once", "_has_a_fused_path", "_only_for_models"):
        vars(owner).pop(name, None)


def is_always_traced(owner: nn.Module, name: str) -> bool:
    """Tell whether a weight is routed however it is reached, and not only through its module.

    Args:
        owner: The module that has the weight.
        name: The weight's name there.

    Returns:
        Whether no product can get at it untraced.
    """
    is_parameter = name in own_parameters(owner)
    is_routed = isinstance(owner, WeightOwner) and name in owner._routed
    return is_routed and (vars(owner)["_traces_at_once"] or not is_parameter)


def _is_exporting() -> bool:
    """Tell whether a graph is being captured with fake tensors, which cannot be traced."""
    return is_compiling() and not is_dynamo_compiling()


def _handed_out(value: Any, holder: Holder) -> Any:
    """Return a module's weight, traced if B or a substrate may bear on its products."""
    is_exported = _is_exporting()
    if is_exported and holder.placement:
        raise NotImplementedError(
            f"torch.export would compute with the stored numbers of {holder.label}, and not with "
            "those of its substrate. Pass strict=True, or export the model after "
            "torchsal.Substrate().apply(model)."
        )
    is_needed = torch.is_grad_enabled() or holder.placement
    if isinstance(value, Tensor) and is_needed and not is_exported:
        return trace_weight(value, holder)
    return value


def _trace_parameters(owner: WeightOwner) -> None:
    for name, holder in owner._routed.items():
        if (parameter := own_parameters(owner).get(name)) is not None:
            trace_weight(parameter, holder)


class _RoutedResult:
    """A parametrisation's forward hook."""

    def __init__(self, holder: Holder) -> None:
        self.holder = holder

    def __call__(self, _steps: nn.Module, _inputs: Any, weight: Tensor) -> Tensor:
        return _handed_out(weight, self.holder)


def _trace_parametrisations(owner: WeightOwner) -> None:
    for name, steps in parametrisations_of(owner).items():
        if name in owner._routed and not hasattr(steps, "_routing_hook"):
            handle = steps.register_forward_hook(_RoutedResult(owner._routed[name]))
            vars(steps)["_routing_hook"] = (handle.id,)
            for original in steps.parameters(recurse=False):
                untrace_weight(original)
