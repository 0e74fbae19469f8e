"""The old forms of rules.

Format 1 kept each count as the highest one and the lags behind it, and a rule's memory of its
layers in its own ``state``, by position. Both are now in the layers' records.
"""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torchsal.migrations.upgrading import State, upgrades
from torchsal.rules import KP, SCFA, Record, Rule
from torchsal.rules.baselines.direct_feedback import DirectPath, OutputTap, _Pass
from torchsal.rules.core.claims import Claim
from torchsal.rules.core.listener import Listener
from torchsal.rules.core.ranks import Shards, States
from torchsal.rules.core.workspace import Workspace
from torchsal.rules.stimulation import StimulationRule

#: For a class of rule, what moves the entries of an old ``state`` into its records, in place.
INTO_RECORDS: dict[type, Callable[[State, list[Record]], None]] = {}
_SAVED = {"format", "rule", "seed", "optimizer_steps", "phases", "shapes"}
_WITHDRAWN = (
    *("optimizer_steps", "phases", "_shapes", "_step_lags", "_phase_lags", "_may_grow"),
    *("_holdings", "_copies", "_pieces", "_data", "_next_phase", "_listeners"),
    *("_attachment", "seconds"),
)


class _Pace:
    """The optimizers of a rule whose layers were all frozen."""

    _parameters: list[Any] | None
    _heard: frozenset[int]


PATHS: dict[str, object] = {
    "torchsal.rules.baselines.bp.BP": "torchsal.BP",
    "torchsal.rules.baselines.brsf.BRSF": "torchsal.BRSF",
    "torchsal.rules.baselines.fa.FA": "torchsal.FA",
    "torchsal.rules.baselines.output_errors.OutputTap": OutputTap,
    "torchsal.rules.baselines.output_errors._Pass": _Pass,
    "torchsal.rules.baselines.scfa.SCFA": "torchsal.SCFA",
    "torchsal.rules.baselines.usf.USF": "torchsal.USF",
    "torchsal.rules.bp.BP": "torchsal.BP",
    "torchsal.rules.brsf.BRSF": "torchsal.BRSF",
    "torchsal.rules.core.pace.Pace": _Pace,
    "torchsal.rules.dfa.DFA": "torchsal.DFA",
    "torchsal.rules.direct_feedback.DirectPath": DirectPath,
    "torchsal.rules.direct_feedback.OutputTap": OutputTap,
    "torchsal.rules.direct_feedback._Pass": _Pass,
    "torchsal.rules.fa.FA": "torchsal.FA",
    "torchsal.rules.kp.KP": "torchsal.KP",
    "torchsal.rules.rdd.RDD": "torchsal.RDD",
    "torchsal.rules.scfa.SCFA": "torchsal.SCFA",
    "torchsal.rules.stdwi.STDWI": "torchsal.STDWI",
    "torchsal.rules.stimulation.rdd.RDD": "torchsal.RDD",
    "torchsal.rules.stimulation.stdwi.STDWI": "torchsal.STDWI",
    "torchsal.rules.usf.USF": "torchsal.USF",
    "torchsal.rules.weight_mirror.WeightMirror": "torchsal.WeightMirror",
}


def _list_into(old: str, new: str) -> Callable[[State, list[Record]], None]:
    def move(state: State, records: list[Record]) -> None:
        for record, tensor in zip(records, state.pop(old, ()), strict=False):
            record.state[new] = tensor

    return move


def _memories_into_records(state: State, records: list[Record]) -> None:
    memories = state.pop("layers", {})
    for record in records:
        record.state.update(memories.get(record.position, {}))


INTO_RECORDS[KP] = _list_into("weights", "weight")
INTO_RECORDS[SCFA] = _list_into("magnitudes", "magnitudes")
INTO_RECORDS[StimulationRule] = _memories_into_records


def _records(shapes: State, steps: int, phases: int, lags: Any) -> dict[str, Record]:
    return {
        name: Record(at, list(shape), steps - lags[0].get(at, 0), phases - lags[1].get(at, 0))
        for at, (name, shape) in enumerate(shapes.items())
    }


def _by_position(entry: Any) -> Any:
    """Undo that ``dcp_to_torch_save`` makes strings of positions. It also drops empty dicts."""
    if isinstance(entry, dict) and all(isinstance(key, str) and key.isdigit() for key in entry):
        return {int(key): value for key, value in entry.items()}
    return entry


def _shapes_in_order(rule: Rule, old: State) -> State:
    """Undo that ``dcp_to_torch_save`` lists the layers as the ranks have shared their writing.

    The rest of the state is by position, and only the attached layers tell what those were.
    """
    lags = old.get("lags", ())
    if len(lags) == 2 and all(each is not None and each == _by_position(each) for each in lags):
        return old["shapes"]  # It has not been through that function.
    places = {name: at for at, name in enumerate(rule.layers)}
    return dict(sorted(old["shapes"].items(), key=lambda item: places.get(item[0], len(places))))


def _states(rule: Rule, state: State, records: Mapping[str, Record]) -> States:
    state, own = copy.deepcopy(state), copy.deepcopy(list(records.values()))
    for kind, move in INTO_RECORDS.items():
        if isinstance(rule, kind):
            state = {key: _by_position(entry) for key, entry in state.items()}
            move(state, own)
    return [state, *(record.state for record in own)]


@upgrades(Rule, "load_state_dict")
def _saved_state(rule: Rule, saved: Any) -> Any:
    if not isinstance(saved, Mapping) or saved.get("format") != 1:
        return saved
    details, pieces = saved.get("shards") or ({}, [((), saved.get("state", {}))])
    old = {**saved, **details}
    if saved.get("shards") and "shapes" not in details:  # A lenient dcp.load has left our own.
        raise ValueError(
            "torch.distributed.checkpoint can load only a part of this old state of a rule. "
            "Convert the folder with dcp_to_torch_save, attach the rule, and load the file's entry."
        )
    if not old.keys() >= _SAVED:
        return saved
    lags: list[Any] = [*(_by_position(each or {}) for each in old.get("lags", ())), {}, {}]
    records = _records(_shapes_in_order(rule, old), old["optimizer_steps"], old["phases"], lags)
    counts = {name: (x.shape, x.steps, x.phases) for name, x in records.items()}
    pieces = [(held, _states(rule, state, records)) for held, state in pieces]
    return old | {"format": 2, "shards": (counts, pieces)}


@upgrades(Rule)
def _pickled_rule(rule: Rule, old: State) -> State:
    if "_shapes" not in old:
        return old
    lags = old.get("_step_lags", {}), old.get("_phase_lags", {})
    records = _records(old["_shapes"], old["optimizer_steps"], old["phases"], lags)
    loaded = [(held, _states(rule, state, records)) for held, state in old.get("_pieces", ())]
    state, *of_layers = _states(rule, old["state"], records)
    for record, own in zip(records.values(), of_layers, strict=True):
        record.state = own
    ties = old.get("_attachment")
    if old["layers"] and not ties and rule.needs_phases:
        warnings.warn(
            f"This {type(rule).__name__} was stored without its ties to the optimizer, so B "
            "will not learn. Call rule.attach(model, optimizer) again; its progress is kept.",
            stacklevel=2,
        )
    kept = {key: value for key, value in old.items() if key not in _WITHDRAWN}
    return {"spikes": 0, **kept} | {
        "records": records,
        "state": state,
        "due": {},
        "_made_on": None,
        "_workspace": Workspace(old.get("seconds", 0.0)),
        "_shards": Shards(old.get("_holdings", ()), {}, loaded),
        "_listener": _listener(rule, old, ties) if ties else None,
    }


def _listener(rule: Rule, old: State, ties: State) -> Listener:
    """Build what a present pickle would hold. The layers may not have their states yet."""
    known, is_by_hand, pace = old["layers"] | ties["spare"], ties["by_hand"], ties.get("pace")
    pacers, heard = (pace._parameters, pace._heard) if pace else ([], ())
    copies = rule.copies_weight * (2 if old["every"] == 1 and not is_by_hand else 1)
    state = {
        "rule": rule,
        "known": known,
        "is_by_hand": is_by_hand,
        "doubts": {name: name not in old["layers"] for name in known},
        "trained": [] if is_by_hand else [{name} for name in ties["trained"]],
        "pacers": None if pacers is None else {x for each in pacers for x in each},
        "_round": {x for at in heard for x in pacers[at]},
        "_claims": [Claim(name, layer, rule, copies) for name, layer in known.items()],
    }
    is_watched = rule.needs_phases and copies < 2 and not (is_by_hand and old["phases"])
    listener = Listener.__new__(Listener)
    listener.__setstate__((state, ties["weights"] if is_watched else []))
    return listener


@upgrades(OutputTap)
def _output_tap(tap: OutputTap, state: State) -> State:
    return {"layers": [], "has_warned": False} | state


@upgrades(DirectPath)
def _direct_path(path: DirectPath, state: State) -> State:
    flags = dict.fromkeys(("batch_first", "spiking", "is_optional", "ran"), False)
    kept = {key: value for key, value in state.items() if key != "_matrix"}
    return {"layouts": {}, "_matrices": {}, **flags, **kept}
