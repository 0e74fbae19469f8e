"""Move, save and load what a layer has beside its W: its B, and its substrate."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsal.compat import own_parameters
from torchsal.hardware.placement import Placement
from torchsal.nn.layers.drawing import drawn_like, refuse_complex
from torchsal.nn.layers.owners import WeightOwner
from torchsal.nn.layers.sharding import is_sharded, sharded_like

#: Follows the key of B, in the key of its substrate.
SUBSTRATE = "_substrate"

#: For each topic, the ``missing_keys`` of the load that was last warned of.
_warned_loads: dict[str, list[str]] = {}


class StoresFeedback(WeightOwner):
    """The part of a ``ReciprocalLayer`` that keeps B in step with ``to`` and the ``state_dict``."""

    feedback: Tensor

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        was_meta = self.feedback.is_meta
        super()._apply(fn, recurse)
        refuse_complex(self.feedback)
        # After to_empty, a stock checkpoint or a custom initialiser would fill W alone.
        if was_meta and not self.feedback.is_meta:
            self.feedback.copy_(drawn_like(self.feedback, self.initial_bound))
        leader = self.leader
        if leader and own_parameters(self).get("weight") is own_parameters(leader).get(
            "weight", self
        ):
            leader.feedback = self.feedback = leader.feedback.to(self.feedback)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self.ensure_feedback()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        save_placement(self.acting_layer().placement, destination, prefix + "feedback")
        if self.acting_layer() is not self and not keep_vars:  # some formats refuse shared memory
            destination[prefix + "feedback"] = self.feedback.clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        owner, name = self.home
        if owner is self:
            keep_feedback(self, state_dict, prefix + name, prefix + "feedback", *args[:3:2])
        load_placement(self, state_dict, prefix + "feedback", args[2])
        stored, leader = state_dict.get(prefix + "feedback"), self.acting_layer()
        if leader is not self and isinstance(stored, Tensor) and not stored.is_meta:
            shared = leader.feedback
            if stored.shape == shared.shape and not torch.equal(stored.to(shared), shared):
                self.feedback = shared.clone()  # a file with a B for each layer keeps both
                vars(self).pop("leader")
        super()._load_from_state_dict(state_dict, prefix, *args)


def keep_feedback(
    layer: Any,
    state_dict: dict[str, Any],
    weight_key: str,
    feedback_key: str,
    metadata: Mapping[str, Any],
    missing_keys: list[str],
) -> None:
    """Complete a checkpoint that has W but no B with the layer's own B, and warn once.

    A whole B, as earlier releases have saved beside a sharded W, is sharded for a sharded layer.

    Args:
        layer: The layer that is being loaded.
        state_dict: The checkpoint, which is changed in place.
        weight_key: The key of W in it.
        feedback_key: The key that B would have.
        metadata: What ``load_state_dict`` passes on, including whether it assigns tensors.
        missing_keys: The list that all layers of one load share, which identifies the load.
    """
    if feedback_key in state_dict:
        stored, own = state_dict[feedback_key], layer.feedback
        if is_sharded(own) and type(stored) is Tensor and stored.shape == own.shape:
            state_dict[feedback_key] = sharded_like(stored, own)
        return
    weight = _stored_weight(state_dict, weight_key)
    if weight is None:
        return
    feedback = layer.feedback
    if metadata.get("assign_to_params_buffers") and weight.shape == feedback.shape:
        bound = layer.initial_bound
        feedback = drawn_like(weight, bound) if feedback.is_meta else feedback.to(weight)
    state_dict[feedback_key] = feedback
    if _is_news("feedback", missing_keys):
        warnings.warn(
            f"The checkpoint has no feedback weights for some layers (first missing: "
            f"'{feedback_key}'), so these layers keep their present B, as it was drawn. "
            "torchsal.align(model) aligns it to the loaded W.",
            stacklevel=2,
        )


def save_placement(placement: Placement | None, destination: dict[str, Any], key: str) -> None:
    """Write a layer's substrate into a checkpoint beside the key of its B, if it has one."""
    if placement:
        destination[key + SUBSTRATE] = placement.to_tensor()


def load_placement(
    layer: Any, state_dict: dict[str, Any], key: str, missing_keys: list[str]
) -> None:
    """Take the checkpoint's substrate. If it has none, the layer stays where it is."""
    stored = state_dict.pop(key + SUBSTRATE, None)
    if stored is None or stored.is_meta:
        return
    placement = Placement.from_tensor(stored, layer.layout)
    if (
        layer.placement
        and layer.substrate != placement.substrate
        and _is_news("substrate", missing_keys)
    ):
        warnings.warn(
            f"The checkpoint's {placement.substrate} replaces the model's {layer.substrate}. To "
            "move the model to another substrate, apply that after loading.",
            stacklevel=2,
        )
    layer.place(placement)


def _is_news(topic: str, missing_keys: list[str]) -> bool:
    """All layers of one load share this list."""
    last, _warned_loads[topic] = _warned_loads.get(topic), missing_keys
    return last is not missing_keys


def _stored_weight(state_dict: Mapping[str, Any], key: str) -> Tensor | None:
    """The weight, or else the parameter in its shape that it is computed from."""
    path, dot, name = key.rpartition(".")
    original = f"{path}{dot}parametrizations.{name}.original"
    keys = key, f"{key}_orig", f"{key}_v", original, f"{original}1", f"{original}0"
    return next((state_dict[k] for k in keys if isinstance(state_dict.get(k), Tensor)), None)
