"""What a checkpoint may or may not hold beside a layer's W: its B, and its substrate."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchsal.hardware.placement import Placed, Placement
from torchsal.nn.layers.drawing import drawn_like

#: Follows the key of B, in the key of its substrate.
SUBSTRATE = "_substrate"

#: For each topic, the ``missing_keys`` of the load that was last warned of.
_warned_loads: dict[str, list[str]] = {}


def keep_feedback(
    layer: Any,
    state_dict: dict[str, Any],
    weight_key: str,
    feedback_key: str,
    metadata: Mapping[str, Any],
    missing_keys: list[str],
) -> None:
    """Complete such a checkpoint with the layer's own B, and say so once."""
    if feedback_key in state_dict:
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
    if placement:
        destination[key + SUBSTRATE] = placement.to_tensor()


def load_placement(
    layer: Placed, state_dict: dict[str, Any], key: str, missing_keys: list[str]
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
