"""The stored form of a rule's progress."""

from collections.abc import Mapping
from typing import Any

from torchsal.nn.layers.base import ReciprocalLayer

FORMAT = 1
_KEYS = {"format", "rule", "seed", "optimizer_steps", "phases", "shapes", "state"}


def shapes_of(layers: Mapping[str, ReciprocalLayer]) -> dict[str, list[int]]:
    return {name: list(layer.feedback.shape) for name, layer in layers.items()}


def check_saved(saved: object, rule: str) -> None:
    version = saved.get("format") if isinstance(saved, Mapping) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"This rule state has format {version}, and this torchsal reads formats up to "
            f"{FORMAT}. Upgrade torchsal."
        )
    if not isinstance(saved, Mapping) or version != FORMAT or not saved.keys() >= _KEYS:
        raise ValueError(
            f"This is not a whole rule state of format {FORMAT}. Pass what rule.state_dict() "
            "returned; the model's state goes to model.load_state_dict()."
        )
    if saved["rule"] != rule:
        raise ValueError(
            f"This state was saved by {saved['rule']}, and {rule} cannot continue it. Load it into "
            f"{saved['rule']}, or start {rule} afresh from the model's weights."
        )


def check_fit(saved: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    """State is kept by position, since wrapping a model renames its layers."""
    if list(saved.values()) != list(present.values()):
        raise ValueError(
            f"The rule's state belongs to layers of the shapes {dict(saved)}, but the target has "
            f"{dict(present)}. Attach it to the same layers, or make a new rule."
        )
