"""What a rule keeps for each layer, and how saved records find their layers again."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from torchsal.checks import require_known_format
from torchsal.nn.layers.finding import Layers

#: The version of what ``Rule.state_dict`` returns.
FORMAT = 2
_KEYS = {"format", "rule", "seed", "shards"}


@dataclass
class Record:
    """What a rule knows of one layer.

    Attributes:
        position: The layer's index in the rule's ``layers``. It never changes, so seeds use it.
        shape: The shape of the whole layer's B.
        steps: The optimizer steps that the layer has had, without the one that is under way.
        phases: The phases that it has had, without the one that is under way.
        state: What the rule has learned of the layer, or of this rank's shard of it, besides B. It
            is saved with the rule, and takes the same values as the rule's own ``state``.
    """

    position: int
    shape: list[int]
    steps: int = 0
    phases: int = 0
    state: dict[str, Any] = field(default_factory=dict)


def check_saved(saved: object, rule: str) -> None:
    """Raise a ValueError unless ``saved`` is a state that the class named ``rule`` can continue."""
    version = saved.get("format") if isinstance(saved, Mapping) else None
    if isinstance(version, int):
        require_known_format("This rule state", version, FORMAT)
    if not isinstance(saved, Mapping) or version != FORMAT or not saved.keys() >= _KEYS:
        raise ValueError(
            "This is not a whole rule state. Pass what rule.state_dict() returned; the model's "
            "state goes to model.load_state_dict()."
        )
    if saved["rule"] != rule:
        raise ValueError(
            f"This state was saved by {saved['rule']}, and {rule} cannot continue it. Load it into "
            f"{saved['rule']}, or start {rule} afresh from the model's weights."
        )


def matched(records: Mapping[str, Record], layers: Layers, spare: Layers) -> dict[str, Record]:
    """Find the layer of each saved record.

    Layers are matched by name, whatever prefix a wrapper has added, or else by order and shape.
    There may be further layers, of which the records know nothing.

    Args:
        records: The saved records, under the names that their layers had then.
        layers: The layers that the rule learns.
        spare: Those that it has not needed so far, though it may have when it was saved.

    Returns:
        The records in their order, under the present names of their layers.

    Raises:
        ValueError: If the records belong to other layers.
    """
    shapes = {name: list(layer.feedback.shape) for name, layer in {**layers, **spare}.items()}
    saved = {name: record.shape for name, record in records.items()}
    for names in (*_renamings(list(saved), list(shapes)), list(layers)) if saved else ([],):
        if [shapes[name] for name in names] == list(saved.values()):
            return dict(zip(names, records.values(), strict=True))
    raise ValueError(
        f"The rule's state belongs to layers of the shapes {saved}, but the target has "
        f"{ {name: shapes[name] for name in layers} }. Attach it to the same layers, or make a new "
        "rule."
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
