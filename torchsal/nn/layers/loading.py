"""Loading a checkpoint that has a layer's W but not its B."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchsal.nn.layers.drawing import drawn_like

_warned_load: list[str] | None = None


def keep_feedback(
    layer: Any,
    state_dict: dict[str, Any],
    weight_key: str,
    feedback_key: str,
    metadata: Mapping[str, Any],
    missing_keys: list[str],
) -> None:
    """Complete such a checkpoint with the layer's own B, and say so once."""
    global _warned_load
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
    if missing_keys is not _warned_load:  # all layers of one load share this list
        _warned_load = missing_keys
        warnings.warn(
            f"The checkpoint has no feedback weights for some layers (first missing: "
            f"'{feedback_key}'), so these layers keep their present B, as it was drawn. "
            "torchsal.align(model) aligns it to the loaded W.",
            stacklevel=2,
        )


def _stored_weight(state_dict: Mapping[str, Any], key: str) -> Tensor | None:
    """The weight, or else the parameter in its shape that it is computed from."""
    path, dot, name = key.rpartition(".")
    original = f"{path}{dot}parametrizations.{name}.original"
    keys = key, f"{key}_orig", f"{key}_v", original, f"{original}1", f"{original}0"
    return next((state_dict[k] for k in keys if isinstance(state_dict.get(k), Tensor)), None)
