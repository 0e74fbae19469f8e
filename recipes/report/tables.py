"""The report's tables, for the page, for LaTeX and as CSV."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..drawing import Spread
from ..runs.metrics_file import as_cell
from . import scores
from .collection import Family, Group
from .scores import heading, scale

_ANGLES = {
    "angle": ("angles", "Final angle between B and W"),
    "gradient_angle": (
        "gradients",
        "Final angle between the weight gradient and backpropagation's",
    ),
}
_OVER_LAYERS = {"mean": "mean", "min": "smallest", "max": "largest"}


class Table(NamedTuple):
    """A table of texts. ``name`` goes into its file's, and the page folds away a detail."""

    name: str
    caption: str
    cells: pd.DataFrame
    is_detail: bool = False


def tables(family: Family) -> list[Table]:
    """A family's tables, in the order of the page."""
    method = scores.spread_of(family).value
    if not family.is_fit:
        return [Table("results", f"Results, as {method}", _finals(family, family.keys).T)]
    found = [Table("scores", f"Final scores, as {method} over seeds", _scores(family))]
    for kind in _ANGLES:
        found += _angle_tables(family, kind)
    seconds = sorted((key for key in family.keys if key.startswith("seconds/")), reverse=True)
    others = scores.other_metrics(family, scores.headlines(family))
    found.append(Table("time", "Time spent", _finals(family, seconds)))
    found.append(Table("others", "Other final values", _finals(family, others)))
    sources = _by_group(family, lambda x: {"config": x.name, "rule": x.look.rule})
    found.append(Table("configs", "The configs behind the labels", sources, is_detail=True))
    return [table for table in found if not table.cells.empty]


def _by_group(family: Family, row: Callable[[Group], dict[str, Any]]) -> pd.DataFrame:
    labels = [group.label for group in family.groups]
    return pd.DataFrame(map(row, family.groups), index=labels).fillna("")


def _finals(family: Family, keys: Sequence[str]) -> pd.DataFrame:
    """A row for each experiment, and a column for each of these metrics."""
    spread = scores.spread_of(family)

    def row(group: Group) -> dict[str, str]:
        return {x: _cell(group.finals[x], x, spread) if x in group.finals else "" for x in keys}

    return _by_group(family, row).rename(columns=heading)


def _cell(finals: pd.Series, key: str, spread: Spread) -> str:
    values = scale(key) * finals.dropna()
    if values.empty:
        return "not finite"
    centre, low, high = spread.of(values)
    digits = ".2f" if scale(key) > 1 else ".1f" if key.startswith(scores.SECTIONS) else ".3g"
    if digits == ".3g" and spread is Spread.DEVIATION and high > centre:
        digits = _shared_digits(centre, high - centre)
    text = f"{centre:{digits}}"
    if len(values) > 1 and spread is Spread.QUARTILES:
        text += f" ({low:{digits}} to {high:{digits}})"
    elif len(values) > 1:
        text += f" ± {high - centre:{digits}}"
    missing = len(finals) - len(values)
    return f"{text}; {missing} not finite" if missing else text


def _shared_digits(mean: float, deviation: float) -> str:
    """One format for both: three digits of the mean, or up to five for a small deviation."""
    if not 1e-3 <= abs(mean) < 1e3 or deviation == math.inf:
        return ".3g"
    first, deviations_first = (-math.floor(math.log10(x)) for x in (abs(mean), deviation))
    return f".{min(max(first + 2, deviations_first), first + 4)}f"


def _scores(family: Family) -> pd.DataFrame:
    def counts(group: Group) -> dict[str, str]:
        return {
            "runs": str(len(group.results)),
            "epochs": str(max(group.history.index, default="")),
        }

    def published(group: Group) -> dict[str, str]:
        found = scores.published_accuracy(group)
        column = f"the paper, {scores.PAPER_EPOCHS} epochs (%)"
        return {column: f"{found[0]:.1f} ± {found[1]:.1f}"} if found else {}

    keys = scores.headlines(family)
    first, others = _finals(family, keys[:1]), _finals(family, keys[1:])
    parts = _by_group(family, counts), first, _by_group(family, published), others
    return pd.concat(parts, axis="columns")


def _angle_tables(family: Family, kind: str) -> Iterator[Table]:
    """A column for each layer. Many layers are summed up, and get a row each in a second table."""
    name, caption = _ANGLES[kind]
    layers = {key: x for key, x in scores.layers(family, kind).items() if key in family.keys}
    cells = _finals(family, list(layers))
    if len(layers) <= scores.FEW_LAYERS:
        yield Table(name, caption, cells.set_axis([f"{x} (°)" for x in layers.values()], axis=1))
        return

    def over_layers(group: Group) -> dict[str, str]:
        angles, spread = group.finals.filter(items=layers), scores.spread_of(family)
        return {
            f"{word} (°)": _cell(angles.agg(function, axis="columns"), f"{kind}/", spread)
            for function, word in _OVER_LAYERS.items()
            if not angles.empty
        }

    yield Table(name, f"{caption}, over {len(layers)} layers", _by_group(family, over_layers))
    numbered = [f"{number}: {layer}" for number, layer in enumerate(layers.values(), start=1)]
    rows = cells.T.set_axis(numbered)
    yield Table(f"{name} by layer", f"{caption} (°), layer by layer", rows, is_detail=True)


def summary_csv(families: Sequence[Family]) -> str:
    """A row for each experiment and metric."""
    rows = []
    for family in families:
        for group in family.groups:
            about = {"family": family.title, "experiment": group.label, "name": group.name}
            finals, published = group.finals, scores.published_accuracy(group)
            statistics = {"runs": finals.count(), "mean": finals.mean(), "std": finals.std()}
            statistics.update(zip(("median", "q1", "q3"), Spread.QUARTILES.of(finals), strict=True))
            for key, row in pd.DataFrame(statistics).to_dict("index").items():
                if key == "test/accuracy" and published:
                    mean, deviation = (round(x / 100, 3) for x in published)
                    row |= {"paper_mean": mean, "paper_std": deviation}
                rows.append(about | {"metric": key} | row)
    return _csv(rows)


def runs_csv(families: Sequence[Family], folder: Path) -> str:
    """A row for each run."""
    rows = []
    for family in families:
        for group in family.groups:
            for each in group.results:
                about = {"name": each.name, "folder": os.path.relpath(each.path, folder)}
                about |= {"family": family.title, "experiment": group.label}
                rows.append(about | group.look.varied | each.seeds | (each.summary or {}))
    return _csv(rows)


def _csv(rows: Sequence[dict[str, Any]]) -> str:
    safe = [{as_cell(key): as_cell(value) for key, value in row.items()} for row in rows]
    # As objects, whole numbers stay whole beside an empty cell.
    return pd.DataFrame(safe, dtype=object).to_csv(index=False, lineterminator="\r\n")
