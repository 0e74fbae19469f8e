"""Which layers a rule has, its record of each, and how saved records find their layers again."""

import weakref
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torchsal.checks import require_known_format
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.rules.core.ranks import Ranks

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


@dataclass
class Roster:
    """A rule's layers and their records.

    Only a forward pass shows whether a bare parameter or an embedding table is a weight. One that
    seemed to be data at ``attach`` is *spare*, and joins the layers once a product uses it. One
    that is among the layers and turns out to be data stays there, but gets no phases.

    Attributes:
        layers: The layers, in the order of their records. It is empty if the rule is not attached.
        spare: The weights that may come to join them.
        records: The record of each layer. They stay when the rule is removed.
        unused: The names among ``layers`` and ``spare`` whose B no rank has a use for.
        is_use_open: Whether a forward pass on some rank may still change that.
        made_on: The layer of each record. It is ``None`` for records that were loaded or copied.
    """

    layers: dict[str, ReciprocalLayer] = field(default_factory=dict)
    spare: dict[str, ReciprocalLayer] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)
    unused: set[str] = field(default_factory=set)
    is_use_open: bool = True
    made_on: list["weakref.ref[ReciprocalLayer]"] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"made_on": None}

    @property
    def known(self) -> dict[str, ReciprocalLayer]:
        """The layers and the spare weights."""
        return self.layers | self.spare

    def copy(self) -> Self:
        """Return a roster of the same layers, whose records can be changed."""
        records = {name: replace(x, state=dict(x.state)) for name, x in self.records.items()}
        return replace(self, records=records)

    def moved_to(self, layers: Layers, spare: Layers) -> "Roster":
        """Return a roster for these layers, with the records that belong to them.

        Records that were loaded are matched by name and shape, and any others by identity.
        """
        records: dict[str, Record] = {}
        if any(record.steps or record.phases for record in self.records.values()):
            names = {id(layer): name for name, layer in {**layers, **spare}.items()}
            if self.made_on is None:
                records = matched(self.records, layers, spare)
            elif all(id(each()) in names for each in self.made_on):
                own = (names[id(each())] for each in self.made_on)
                records = dict(zip(own, self.records.values(), strict=True))
        return Roster(dict(layers), dict(spare), records)

    def enrol(self, joining: Collection[str] = ()) -> list[str]:
        """Give each layer a record, after these spare weights have joined. Name the new ones."""
        known, steps = self.known, max((x.steps for x in self.records.values()), default=0)
        self.layers = {name: known[name] for name in (*self.records, *self.layers, *joining)}
        self.made_on = [weakref.ref(layer) for layer in self.layers.values()]
        self.unused = self.unused.difference(joining)
        new = {
            name: Record(position, list(layer.feedback.shape), steps)
            for position, (name, layer) in enumerate(self.layers.items())
            if name not in self.records or self.records[name].shape != list(layer.feedback.shape)
        }
        self.records = self.records | new
        return list(new)

    def review_use(self, ranks: Ranks) -> list[str]:
        """Bring ``unused`` up to date, and return the names that have left it. All ranks call.

        Each rank has seen only the products of its own batches, but all must run the same phases.
        """
        if not self.is_use_open:
            return []
        uses = {name: layer.is_synapse for name, layer in self.known.items()}
        uses |= {name: False for name, x in self.spare.items() if x.acting_layer() is not x}
        doubts = ranks.gathered({name: use for name, use in uses.items() if not use})
        self.is_use_open = any(all(name in each for each in doubts) for name in uses)
        before = self.unused
        self.unused = {name for name in uses if all(each.get(name) is False for each in doubts)}
        return [name for name in uses if name in before and name not in self.unused]

    def in_use(self, names: Collection[str]) -> list[str]:
        """Put names in order, without those of unused layers unless all layers are unused."""
        used = [name for name in self.layers if name not in self.unused] or self.layers
        return [name for name in used if name in names]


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
    """Return saved records under the present names of their layers, of which there may be more.

    Layers are matched by name, whatever prefix a wrapper has added, or else by order and shape.
    """
    if not records:
        return {}
    shapes = {name: list(layer.feedback.shape) for name, layer in {**layers, **spare}.items()}
    saved = {name: record.shape for name, record in records.items()}
    for names in (*_renamings(list(saved), list(shapes)), list(layers)):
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
