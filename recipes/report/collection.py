"""Finding the runs of a folder, and grouping those that repeat one experiment."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..class_paths import OWN_CLASSES
from ..own_rules import is_class_path, with_defaults
from ..runs.config_files import flattened, is_seed, read_run_config
from ..runs.folder import ERROR, SUMMARY, Run
from ..runs.metrics_file import Row
from ..runs.provenance import is_location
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
    rows: list[Row]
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
    """Finished runs that differ only in seeds. ``varied`` tells it from groups of the same name."""

    results: list[Result]
    varied: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.results[0].name

    @property
    def settings(self) -> dict[str, Any]:
        return self.results[0].settings

    @property
    def label(self) -> str:
        return " ".join([self.name, *(f"{short(k)}={shown(v)}" for k, v in self.varied.items())])

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for each in self.results for key in each.summary or {}))

    def values(self, key: str) -> list[float]:
        """The final values of a metric, without those that are missing or not finite."""
        found = ((each.summary or {}).get(key) for each in self.results)
        return [value for value in found if value is not None]


@dataclass
class Family:
    """Groups that can be compared: fits of one model on one data set, or runs of one study."""

    title: str
    groups: list[Group]

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for group in self.groups for key in group.keys))

    @property
    def is_fit(self) -> bool:
        return "model.class_path" in self.groups[0].settings


def short(key: str) -> str:
    return key.rpartition(".")[2]


def shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def collect(folder: Path) -> tuple[list[Family], list[tuple[str, str]]]:
    """Return the finished runs below ``folder``, and what was left out with the reason."""
    if not folder.is_dir():
        raise NotADirectoryError(
            f"There is no folder {folder}. Give one with runs in it, like runs."
        )
    results, notes = [], []
    for marker in sorted(folder.rglob("run.json"), key=lambda file: _natural(str(file))):
        try:
            results.append(read_result(marker.parent))
        except (ValueError, OSError, KeyError, TypeError, AttributeError) as error:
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
    rows = run.fit_metrics() if "model.class_path" in config else run.metrics()
    return Result(path, str(run.about["name"]), settings, seeds, summary, rows, source)


def _families(results: Collection[Result]) -> list[Family]:
    data_titles = source_titles({each.source for each in results})
    nested: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for each in results:
        nested[_title(each, data_titles[each.source])][each.experiment].append(each)
    families = []
    for title, experiments in sorted(nested.items()):
        groups = [Group(repeats) for repeats in experiments.values()]
        varied = _varied_keys(groups)
        for group in groups:
            group.varied = {key: group.settings[key] for key in varied if key in group.settings}
        groups.sort(
            key=lambda group: (_natural(group.name), list(map(_rank, group.varied.values())))
        )
        families.append(Family(title, groups))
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
    return f"{title}, {scenario[1]} noise" if scenario else title


def _varied_keys(groups: list[Group]) -> list[str]:
    keys = dict.fromkeys(key for group in groups for key in group.settings)
    varied = [key for key in keys if _count(groups, [key]) > _count(groups, [])]
    # Another rule brings other defaults and other code, which would only lengthen the labels.
    for key in [x for x in varied if x == "code" or x.startswith("rule.options.")]:
        if _count(groups, ["rule.name", key]) == _count(groups, ["rule.name"]):
            varied.remove(key)
    return varied


def _count(groups: list[Group], keys: list[str]) -> int:
    """How many of the groups can be told apart by their name and these settings."""
    return len({repr([g.name, *map(g.settings.get, keys)]) for g in groups})


def _natural(text: str) -> list[Any]:
    """A sort key by which run-10 follows run-9."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", text))]


def _rank(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (float("inf"), str(value))
