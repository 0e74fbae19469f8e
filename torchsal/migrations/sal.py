"""The old forms of SAL.

Its state held one dict by position each for the gain's back-off, the schedule's marks and the local
rule's calibration. All of that is now in the layers' records.
"""

import math

from torchsal.migrations.rules import INTO_RECORDS
from torchsal.migrations.upgrading import State, upgrades
from torchsal.rules import SAL, Record
from torchsal.rules.sal.following import Follower
from torchsal.rules.sal.schedule import Mark

PATHS: dict[str, object] = {
    "torchsal.rules.sal.SAL": "torchsal.SAL",
    "torchsal.rules.sal.calibrated.SAL": "torchsal.SAL",
    "torchsal.rules.sal.following.Follower": "torchsal.rules.sal.following.Follower",
    "torchsal.rules.sal.online.OnlineSAL": "torchsal.OnlineSAL",
    "torchsal.rules.sal.online.SleepRecord": "torchsal.rules.sal.online.SleepRecord",
    "torchsal.rules.sal.paper.PaperSAL": "torchsal.rules.sal.paper.PaperSAL",
    "torchsal.rules.sal.rule.SAL": "torchsal.SAL",
    "torchsal.rules.sal_paper.PaperSAL": "torchsal.rules.sal.paper.PaperSAL",
}
_WITHDRAWN = (
    *("_is_adaptive", "_has_own_every", "_has_own_tolerance", "_has_default_steps"),
    *("_chosen_tau_ref", "_tilings", "_is_brief", "_lengths", "_settling"),
)


def _into_records(state: State, records: list[Record]) -> None:
    back_offs, chips, *_ = (state.pop(key, {}) for key in ("back_off", "local", "marks", "frozen"))
    for record in records:
        at, own = record.position, record.state
        if at in chips:
            memory = dict(chips[at])
            own.update(local=True, following=memory.pop("following", None), memory=memory)
        elif at in back_offs:
            own.update(local=False, memory={"back_off": back_offs[at]})
        if record.phases:
            # The old samples were of other entries, so spikes measure the gap at the next check.
            own["mark"] = Mark(
                step=record.steps, gap=math.inf, reserve=0, chip="", is_zero=False, sample=None
            )


INTO_RECORDS[SAL] = _into_records


@upgrades(SAL)
def _pickled_sal(rule: SAL, old: State) -> State:
    if "_chosen" in old:
        return old
    follow = old.get("follow", False)
    chosen = {"tau_ref": old.get("_chosen_tau_ref")}
    if not old.get("_has_own_every", not old.get("_is_adaptive", False)):
        chosen["every"] = 200 if follow else 50
    if not old.get("_has_own_tolerance"):
        chosen["tolerance"] = old["tolerance"]
    kept = {key: value for key, value in old.items() if key not in _WITHDRAWN}
    later_options = {"local": None, "time_budget": 0.0, "neuron": None, "noise": None}
    ours = {"follow": follow, "_chosen": chosen, "_opening": 0, "_follower": Follower()}
    return later_options | kept | ours


@upgrades(Follower)
def _follower(follower: Follower, old: State) -> State:
    return {"_before": old["_before"], "_factors": {}}
