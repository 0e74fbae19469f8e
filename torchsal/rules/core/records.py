"""A rule's progress: its record of each layer, and how that is moved, saved and put back."""

import copy
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torchsal.checks import require_known_format
from torchsal.nn.layers.finding import Layers
from torchsal.rules.core.ranks import Shards, States, check_sharding, share_feedback

#: The version of what ``Rule.state_dict`` returns.
FORMAT = 2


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


def move_to(rule: Any, layers: Layers, known: Layers) -> list[str]:
    """Give a rule these layers, and name those that start afresh. All ranks call.

    Its records go along if they belong to some of the ``known`` layers. Records that were loaded
    are recognised by name and shape, and any others by the identity of their layers.
    """
    rule.check(layers)
    records, rule.records = rule.records, {}
    if any(record.steps or record.phases for record in records.values()):
        names = {id(layer): name for name, layer in known.items()}
        if rule._made_on is None:
            rule.records = matched(records, layers, known)
        elif all(id(each()) in names for each in rule._made_on):
            own = (names[id(each())] for each in rule._made_on)
            rule.records = dict(zip(own, records.values(), strict=True))
    if not rule.records:
        rule.state, rule._shards = {}, Shards()
    new = enrol(rule, known, layers)
    if rule.ranks.count > 1:
        rule.seed = rule.ranks.first_value(rule.seed)
        share_feedback(known, rule.ranks)
    return new


def enrol(rule: Any, known: Layers, joining: Iterable[str]) -> list[str]:
    """Let layers join those that have a record, and name the ones that get a new record."""
    rule.layers = {name: known[name] for name in (*rule.records, *joining)}
    rule._made_on = [weakref.ref(layer) for layer in rule.layers.values()]
    new, steps = {}, rule.optimizer_steps
    for position, (name, layer) in enumerate(rule.layers.items()):
        shape = list(layer.feedback.shape)
        if name not in rule.records or rule.records[name].shape != shape:
            new[name] = Record(position, shape, steps)
    rule.records = rule.records | new
    follow_sharding(rule)
    return list(new)


def follow_sharding(rule: Any) -> None:
    """Fit a rule's states to the blocks that this rank holds, if those have changed."""
    layers, ranks = rule.layers, rule.ranks
    if rule._shards.are_outdated(layers, ranks):
        check_sharding(layers, rule)
        rule._shards, states = rule._shards.fitted(layers, ranks, _states(rule), rule.synapse_state)
        _set_states(rule, states)


@contextmanager
def undone_on_failure(rule: Any, always: bool = False) -> Iterator[None]:
    """Put a rule's layers, records and states back if the block fails."""
    before = rule.seed, rule.layers, rule.records, rule._made_on, rule._shards
    states, is_undone = _states(rule), True
    _set_states(rule, [dict(each) for each in states])
    try:
        yield
        is_undone = always
    finally:
        if is_undone:
            rule.seed, rule.layers, rule.records, rule._made_on, rule._shards = before
            _set_states(rule, states)


def step_undoer(rule: Any, names: Iterable[str]) -> Callable[[], None]:
    """Return a function that puts the rule's state and these records back to what they are now."""
    state, own = dict(rule.state), [rule.records[name] for name in names]
    before = [(record, record.steps, record.phases, dict(record.state)) for record in own]

    def undo() -> None:
        rule.state = state
        for record, *earlier in before:
            record.steps, record.phases, record.state = earlier

    return undo


def _states(rule: Any) -> States:
    return [rule.state, *(record.state for record in rule.records.values())]


def _set_states(rule: Any, states: States) -> None:
    for owner, state in zip((rule, *rule.records.values()), states, strict=False):
        owner.state = state


def to_state_dict(rule: Any) -> dict[str, Any]:
    """Return a rule's ``state_dict``."""
    rule._workspace.settle_state()
    counts = {name: (x.shape, x.steps, x.phases) for name, x in rule.records.items()}
    return {
        "format": FORMAT,
        "rule": type(rule).__name__,
        "seed": rule.seed,
        "optimizer_steps": rule.optimizer_steps,
        "phases": rule.phases,
        # All that grows with use is in one tuple. torch.distributed.checkpoint loads that as a
        # whole, whereas of a dict it loads only the keys that a fresh rule has too.
        "shards": copy.deepcopy((counts, rule._shards.pieces(rule.ranks, _states(rule)))),
    }


def restore(rule: Any, state_dict: Any) -> None:
    """Take the progress from a ``state_dict``. The records keep the names that they had there."""
    version = state_dict.get("format") if isinstance(state_dict, Mapping) else None
    if isinstance(version, int):
        require_known_format("This rule state", version, FORMAT)
    if version != FORMAT or not state_dict.keys() >= {"rule", "seed", "shards"}:
        raise ValueError(
            "This is not a whole rule state. Pass what rule.state_dict() returned; the model's "
            "state goes to model.load_state_dict()."
        )
    if (theirs := state_dict["rule"]) != (ours := type(rule).__name__):
        raise ValueError(
            f"This state was saved by {theirs}, and {ours} cannot continue it. Load it into "
            f"{theirs}, or start {ours} afresh from the model's weights."
        )
    counts, pieces = copy.deepcopy(state_dict["shards"])
    holding, states = pieces[0]
    rule.seed, rule._shards = state_dict["seed"], Shards(loaded=pieces if holding else ())
    rule.records = {name: Record(at, *each) for at, (name, each) in enumerate(counts.items())}
    _set_states(rule, [{}] if holding else states)


def matched(records: Mapping[str, Record], layers: Layers, known: Layers) -> dict[str, Record]:
    """Return saved records under the present names of their layers, of which there may be more.

    Layers are matched by name, whatever prefix a wrapper has added, or else by order and shape.
    """
    if not records:
        return {}
    shapes = {name: list(layer.feedback.shape) for name, layer in known.items()}
    wanted = {name: record.shape for name, record in records.items()}
    for names in (*_renamings(list(wanted), list(shapes)), list(layers)):
        if [shapes[name] for name in names] == list(wanted.values()):
            return dict(zip(names, records.values(), strict=True))
    raise ValueError(
        f"The rule's state belongs to layers of the shapes {wanted}, but the target has "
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
