"""Modules that hand out their weights as routed tensors, however those were put there."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import forward_hooks, own_buffers, own_parameters, remove_forward_hook
from torchsal.nn.layers import sharding
from torchsal.nn.layers.computed import parametrisations_of, sources_of
from torchsal.nn.layers.sharding import is_sharded
from torchsal.nn.routing.optimizers import watch_optimizers
from torchsal.nn.routing.tensors import trace_weight, untrace_weight
from torchsal.nn.routing.untraced import plain
from torchsal.nn.routing.usage import Holder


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
    #: In a replica that ``nn.DataParallel`` has made, the parameters that are mere attributes now.
    _replicated_parameters: Collection[str] = ()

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

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """Set a parameter. If FSDP or tensor parallelism is replacing a W, its B follows.

        Args:
            name: The parameter's name.
            param: The parameter, or ``None``.
        """
        before = own_parameters(self).get(name)
        super().register_parameter(name, param)
        if is_sharded(param) or is_sharded(before):
            layers = self, *self._routed.values(), *self.children()
            sharding.parameter_replaced(self, name, before, layers)
            if vars(self).get("_traces_at_once"):
                _trace_parameters(self)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """Set a buffer. A sharded B stays sharded if a whole one is assigned to it.

        Args:
            name: The buffer's name.
            tensor: The buffer, or ``None``.
            persistent: Whether it is part of the ``state_dict``.
        """
        old = own_buffers(self).get(name) if name.endswith("feedback") else None
        if not sharding.assign(old, tensor):
            super().register_buffer(name, tensor, persistent)

    def _replicate_for_data_parallel(self) -> nn.Module:
        """Make a replica whose products use its own copy of B, or refuse.

        ``nn.DataParallel`` copies buffers, but not the objects that find a B on another module.
        """
        home = getattr(self, "home", None)
        if home == (self, "weight"):  # a linear or convolutional layer
            replica = super()._replicate_for_data_parallel()
            routed = dict.fromkeys(self._routed, replica)
            vars(replica).update(_routed=routed, _replicated_parameters=set(own_parameters(self)))
            return replica
        is_table = isinstance(self, nn.Embedding | nn.EmbeddingBag)  # It may be tied to a layer.
        if home or not (is_table or all(x.is_synapse is False for x in self._routed.values())):
            raise NotImplementedError(
                f"nn.DataParallel cannot give each replica of {type(self).__name__} its own B. "
                "Start one process for each GPU with torchrun, and use DistributedDataParallel, "
                "which Hugging Face's Trainer then picks by itself."
            )
        return super()._replicate_for_data_parallel()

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
    for key, hook in list(forward_hooks(owner)[0].items()):
        if hook is _refuse_tensor_parallelism:
            remove_forward_hook(owner, key)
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
    holder = owner._routed.get(name) if isinstance(owner, WeightOwner) else None
    if holder is not None and sharding.is_tensor_parallel(holder):
        return holder.looks_like_data
    return holder is not None and (vars(owner)["_traces_at_once"] or not is_parameter)


def watch_for_tensor_parallelism(owner: nn.Module) -> None:
    """Make a module whose weights are routed by operation refuse to compute with a sharded one.

    A ``DTensor`` cannot be traced. Whether FSDP gathers it first shows only once the module runs.
    """
    if _refuse_tensor_parallelism not in forward_hooks(owner)[0].values():
        owner.register_forward_pre_hook(_refuse_tensor_parallelism)


def _refuse_tensor_parallelism(owner: Any, _inputs: Any) -> None:
    for name, holder in owner._routed.items() if torch.is_grad_enabled() else ():
        if is_sharded(own_parameters(owner).get(name)) and not holder.looks_like_data:
            raise NotImplementedError(
                f"Tensor parallelism has sharded {holder.label}, whose errors would return through "
                "W: only nn.Linear's own forward pass is routed there. Leave this module out of "
                "the plan, or shard it with fully_shard."
            )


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
