"""Finding the runs of a folder, and grouping those that repeat one experiment."""

import hashlib
import json
import math
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..class_paths import OWN_CLASSES
from ..own_rules import is_class_path, with_defaults
from ..runs.config_files import flattened, is_seed, read_run_config
from ..runs.curves import training_rows
from ..runs.folder import ERROR, SUMMARY, Run
from ..runs.provenance import is_location
from .labels import Look, looks, natural, short
from .sources import Source, source_of, source_titles, without_needless_digests

# These say where and how a run was made, and not what it computed.
_INCIDENTAL = re.compile(
    r"ckpt_path|wandb|model\.fused|data\.download|trainer\.(default_root_dir|enable_\w+|logger.*)"
)


@dataclass
class Result:
    """A run. ``summary`` is None if it has not finished."""

    path: Path
    name: str
    settings: dict[str, Any]
    seeds: dict[str, Any]
    summary: dict[str, float | None] | None
    #: A fit's last value of each metric in each epoch of training, with epochs counted from 1.
    history: pd.DataFrame
    source: Source

    @property
    def experiment(self) -> str:
        # A run of an earlier release lacks the keys that a later one leaves unset.
        given = {key: value for key, value in self.settings.items() if value is not None}
        return json.dumps([self.name, self.source, given], sort_keys=True)

    @property
    def identity(self) -> str:
        return self.experiment + json.dumps(self.seeds, sort_keys=True)


@dataclass
class Group:
    """An experiment: finished runs that differ only in seeds."""

    results: list[Result]
    look: Look

    @property
    def name(self) -> str:
        return self.results[0].name

    @property
    def settings(self) -> dict[str, Any]:
        return self.results[0].settings

    @property
    def label(self) -> str:
        return self.look.label

    @cached_property
    def finals(self) -> pd.DataFrame:
        """The summaries, a row for each run. What is missing or not finite is NaN."""
        return pd.DataFrame([each.summary for each in self.results], dtype=float)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The histories of all its runs, one below the other."""
        return pd.concat([each.history for each in self.results])


@dataclass
class Family:
    """Groups that can be compared: fits of one model on one data set, or runs of one study."""

    title: str
    groups: list[Group]

    @cached_property
    def keys(self) -> list[str]:
        """The metrics that have a final value."""
        return list(dict.fromkeys(key for group in self.groups for key in group.finals))

    @cached_property
    def logged(self) -> list[str]:
        """The metrics that have a history. Unlike a summary, it has a model's layers in order."""
        longest_first = sorted(self.groups, key=lambda group: -len(group.history.columns))
        return list(dict.fromkeys(key for group in longest_first for key in group.history))

    @property
    def is_fit(self) -> bool:
        return "model.class_path" in self.groups[0].settings


def collect(folder: Path) -> tuple[list[Family], list[tuple[str, str]]]:
    """Return the finished runs below ``folder``, and what was left out with the reason."""
    if not folder.is_dir():
        raise NotADirectoryError(
            f"There is no folder {folder}. Give one with runs in it, like runs."
        )
    results, notes = [], []
    for marker in sorted(folder.rglob("run.json"), key=lambda file: natural(str(file))):
        try:
            results.append(read_result(marker.parent))
        except (ValueError, OSError, KeyError, TypeError, AttributeError, OverflowError) as error:
            notes.append((str(marker.parent.relative_to(folder)), f"Unreadable: {error}"))
    sources = without_needless_digests([each.source for each in results])
    results = [replace(x, source=source) for x, source in zip(results, sources, strict=True)]
    # A run with the same seeds is no new sample, so the later one stands for both.
    finished = {each.identity: each for each in results if each.summary is not None}
    for each in results:
        path, kept = str(each.path.relative_to(folder)), finished.get(each.identity)
        if kept is None and not (each.path.parent / ERROR).exists():
            notes.append((path, "Not finished."))
        elif kept is not None and kept is not each and each.summary is not None:
            notes.append((path, f"Has the settings and seeds of {kept.path.relative_to(folder)}."))
    for error_file in sorted(file for file in folder.rglob(ERROR) if not file.is_symlink()):
        label, _, cause = error_file.read_text("utf-8", "replace").partition("\n")
        notes.append((label, f"Failed: {cause.strip()}"))
    if not finished:
        first = " ".join(notes[0]) if notes else "Run `torchsal fit` or `torchsal sweep` first."
        raise ValueError(f"There is no finished run in {folder}. {first}")
    return _families(finished.values()), notes


def read_result(path: Path) -> Result:
    run = Run(path)
    config = read_run_config(run)
    # Leaving an option at its default is the same as spelling that out. No stranger's is imported.
    rule = (config.get("rule") or {}).get("name")
    if rule and (rule in OWN_CLASSES or not is_class_path(rule)):
        config["rule"] = with_defaults(config["rule"])
    config = flattened(config)
    if code := run.about.get("code"):
        config["code"] = hashlib.sha256(repr(code).encode()).hexdigest()[:6]
    source = source_of(run, config)
    config = {k: v for k, v in config.items() if not (_INCIDENTAL.fullmatch(k) or is_location(k))}
    summary = run.summary() if (path / SUMMARY).exists() else None
    settings = {key: value for key, value in config.items() if not is_seed(key)}
    seeds = {key: value for key, value in config.items() if is_seed(key)}
    history = _history(run) if "model.class_path" in config else pd.DataFrame()
    return Result(path, str(run.about["name"]), settings, seeds, summary, history, source)


def _history(run: Run) -> pd.DataFrame:
    rows = pd.DataFrame(training_rows(run.fit_metrics()), dtype=float)
    if rows.empty:
        return rows
    epochs = rows.pop("epoch").astype(int) + 1
    return rows.where(rows.abs() < math.inf).groupby(epochs).last()


def _families(results: Collection[Result]) -> list[Family]:
    data_titles = source_titles({each.source for each in results})
    nested: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for each in results:
        nested[_title(each, data_titles[each.source])][each.experiment].append(each)
    families = []
    for title, experiments in sorted(nested.items()):
        repeats = list(experiments.values())
        found = looks([(first.name, first.settings) for first, *_ in repeats])
        families.append(Family(title, [Group(repeats[at], look) for at, look in found.items()]))
    return families


def _title(result: Result, data: str) -> str:
    if "model.class_path" not in result.settings:
        return result.name
    # The shipped configs of one scenario share what comes before the rule: ssn/synaptic_kp.
    scenario = re.fullmatch(r"ssn/(\w+)_(none|kp|sal)", result.name)
    title = short(result.settings["model.class_path"])
    if data:
        title += f" on {data}"
    if isinstance(widths := result.settings.get("model.widths"), list):
        title += f" ({'-'.join(map(str, widths))})"
    if architecture := result.settings.get("model.architecture"):
        title += f" ({architecture})"
    return f"{title}, {scenario[1]} noise" if scenario else title
