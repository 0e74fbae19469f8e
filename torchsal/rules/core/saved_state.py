"""The stored form of a rule's progress."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchsal.checks import require_known_format
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers

FORMAT = 1
_KEYS = {"format", "rule", "seed", "optimizer_steps", "phases", "shapes", "state"}


def shapes_of(layers: Layers) -> dict[str, list[int]]:
    """Return the shape of each layer's B, by name."""
    return {name: list(layer.feedback.shape) for name, layer in layers.items()}


def check_saved(saved: object, rule: str) -> None:
    """Raise a ValueError unless ``saved`` is a state that the class named ``rule`` can continue."""
    version = saved.get("format") if isinstance(saved, Mapping) else None
    if isinstance(version, int):
        require_known_format("This rule state", version, FORMAT)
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


def in_saved_order(
    saved: Mapping[str, Any], layers: Layers, spare: Layers, may_grow: bool
) -> dict[str, ReciprocalLayer]:
    """Match a saved state to the present layers. The state refers to layers by their position.

    Layers are matched by name, whatever prefix a wrapper has added, or else by order and shape.

    Args:
        saved: The shape of each layer that the state knows, by name and in order.
        layers: The layers that the rule is attached to.
        spare: Layers that the rule has not needed so far, though the state may have.
        may_grow: Whether ``layers`` may hold some of which the state knows nothing.

    Returns:
        The state's layers in its order, followed by any others.
    """
    known = {**layers, **spare}
    for names in _renamings(list(saved), list(known)):
        fits = [list(known[name].feedback.shape) for name in names] == list(saved.values())
        others = [layer for name, layer in layers.items() if name not in names]
        if fits and (may_grow or all(layer.looks_like_data for layer in others)):
            return {name: known[name] for name in names} | dict(layers)
    if list(saved.values()) == list(shapes_of(layers).values()):
        return dict(layers)
    raise ValueError(
        f"The rule's state belongs to layers of the shapes {dict(saved)}, but the target has "
        f"{shapes_of(layers)}. Attach it to the same layers, or make a new rule."
    )


def _renamings(saved: list[str], present: list[str]) -> Iterator[list[str]]:
    """Yield each way to turn the saved names into present ones by exchanging a prefix."""
    for old in _prefixes(saved[0]):
        if all(name.startswith(old) for name in saved):
            for new in dict.fromkeys(prefix for name in present for prefix in _prefixes(name)):
                names = [new + name.removeprefix(old) for name in saved]
                if set(names) <= set(present):
                    yield names


def _prefixes(name: str) -> list[str]:
    return ["", *(name[: at + 1] for at, letter in enumerate(name) if letter == ".")]
