"""Reading a sweep's grid, and listing its points."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..class_paths import with_public_paths
from ..migrations import former_point_hash
from ..runs.config_files import (
    SHIPPED,
    config_name,
    find_config,
    flattened,
    is_seed,
    merged,
    read_config,
    spelled_out,
)
from ..runs.folder import folder_name

Axes = dict[str, list[Any]]

_ALIASES = {"seed": "seed_everything", "seeds": "seed_everything", "configs": "config"}
_OWN_KEYS = ("out", "trainer.default_root_dir", "ckpt_path", "wandb")
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Point:
    """One fit of a sweep. ``key`` names its folder, and changes whenever a setting does."""

    label: str
    experiment: str  # the label without seeds
    key: str
    former_key: str  # what earlier releases called the folder
    config: str
    options: list[tuple[str, str]]  # the grid's values, as they would be typed
    settings: Mapping[str, Any]  # the config's dotted keys, with those values on top


@dataclass(frozen=True)
class Grid:
    name: str
    axes: Axes
    wandb: str | None = None

    def points(self) -> list[Point]:
        """Every combination. Seeds vary slowest, so that a sweep cut short has tried everything."""
        count = math.prod(map(len, self.axes.values()))
        if count > _MOST_POINTS:
            raise ValueError(f"The grid has {count:,} points. Keep it to {_MOST_POINTS:,}.")
        bases = {file: read_config(file) for file in self.axes["config"]}
        order = sorted(self.axes, key=lambda key: not is_seed(key))
        points = {}
        for values in itertools.product(*(self.axes[key] for key in order)):
            chosen = dict(zip(order, values, strict=True))
            point = self._point(chosen, bases[chosen["config"]])
            points[point.key] = point
        return list(points.values())

    def _point(self, chosen: Mapping[str, Any], base: Mapping[str, Any]) -> Point:
        name = config_name(chosen["config"])
        changes = {key: chosen[key] for key in self.axes if key != "config"}
        settings = _settings(flattened(with_public_paths(merged(base, spelled_out(changes)))))
        identity = json.dumps([name, {k: _plain(x) for k, x in settings.items()}], sort_keys=True)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:10]
        former = former_point_hash(name, _settings(flattened(base) | changes), settings)
        stem = f"{folder_name(name)}-seed{folder_name(str(settings['seed_everything']))}"
        varied = {key: f"{key}={_text(x)}" for key, x in changes.items() if len(self.axes[key]) > 1}
        return Point(
            label=" ".join([name, *varied.values()]),
            experiment=" ".join([name, *(x for key, x in varied.items() if not is_seed(key))]),
            key=f"{stem}-{digest}",
            former_key=f"{stem}-{former or digest}",
            config=chosen["config"],
            options=[(key, _text(value)) for key, value in changes.items()],
            settings=settings,
        )


def read_grid(source: str, changes: Mapping[str, Any]) -> Grid:
    """Read a sweep file, or a recipe's config as a grid of one point. ``changes`` replace axes."""
    if not Path(source).is_file() and (SHIPPED / "sweeps" / f"{source}.yaml").is_file():
        source = f"sweeps/{source}"
    file, contents = find_config(source), read_config(source)
    name = config_name(source).removeprefix("sweeps/")
    if "grid" not in contents and "model" in contents:
        return Grid(name, _axes({"config": source}, Path()) | _axes(changes, Path()))
    unknown = [key for key in contents if key not in ("grid", "wandb")]
    if unknown or not isinstance(contents.get("grid"), dict):
        found = f"has the unknown key {unknown[0]!r}" if unknown else "has no grid"
        raise ValueError(
            f"{file} {found}. A sweep has a `grid` section that maps `config`, and any other "
            "config keys, to lists of values."
        )
    axes = _axes(flattened(contents["grid"]), file.parent) | _axes(changes, Path())
    if "config" not in axes:
        raise ValueError(f"The grid of {file} names no config. Add `config: [symmnet/sal]`.")
    return Grid(name, axes, contents.get("wandb"))


def _axes(given: Mapping[str, Any], folder: Path) -> Axes:
    axes = {}
    for key, values in given.items():
        key = _ALIASES.get(key, key).replace(".init_args.", ".")
        if key in _OWN_KEYS:
            raise ValueError(f"A grid cannot set {key}. The sweep has --out and --wandb for that.")
        axes[key] = values if isinstance(values, list) else [values]
        if not axes[key]:
            raise ValueError(f"The grid's {key} has no values. Give it one, or leave it out.")
    if "config" in axes:
        axes["config"] = [str(find_config(str(name), folder).resolve()) for name in axes["config"]]
    return axes


def _settings(dotted: Mapping[str, Any]) -> dict[str, Any]:
    return {"seed_everything": 0} | {key: x for key, x in dotted.items() if key not in _OWN_KEYS}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
