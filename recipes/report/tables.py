"""The report's tables, for the page and as CSV."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..runs.curves import training_rows
from ..runs.metrics_file import as_cell
from . import paper
from .collection import Family, Group
from .spread import heading, scale, spread, uses_quartiles

_HEADLINES = (
    "test/accuracy",
    "test/completion",
    "test/loss",
    "val/loss",
    "dkl",
    "asymmetry",
    "completion",
)
#: The metrics that start with each of these get a table of their own.
_SECTIONS = {
    "angle/": "Final angle between B and W",
    "gradient_angle/": "Final angle between the weight gradient and backpropagation's",
    "seconds/": "Time spent",
}


class Table(NamedTuple):
    caption: str
    columns: list[str]
    rows: list[list[str]]


def headlines(family: Family) -> list[str]:
    """The metrics by which a family is judged, the most telling first, then its other tests."""
    keys = [key for key in _HEADLINES if key in family.keys]
    if family.groups[0].results[0].source.is_text:
        keys.sort(key=lambda key: key != "val/loss")
    elif "test/accuracy" in keys:
        keys = [key for key in keys if key != "val/loss"]
    elif "val/loss" in keys and not any(_is_own_test(key) for key in family.keys):
        keys = [key for key in keys if key != "test/loss"]
    return keys + [key for key in family.keys if _is_own_test(key)] or _other_metrics(family, [])


def _is_own_test(key: str) -> bool:
    return key.startswith("test") and key not in _HEADLINES


def _other_metrics(family: Family, shown: Sequence[str]) -> list[str]:
    return [key for key in family.keys if key not in shown and not key.startswith((*_SECTIONS,))]


def page_tables(family: Family) -> list[Table]:
    quartiles = uses_quartiles(family)
    method = "median (quartiles)" if quartiles else "mean ± standard deviation"
    if not family.is_fit:
        rows = [[key, *(_cell(g, key, quartiles) for g in family.groups)] for key in family.keys]
        for row in rows:
            row[0] = heading(row[0])
        return [Table(f"Results, as {method}", ["", *(g.label for g in family.groups)], rows)]

    def table(caption: str, keys: list[str]) -> Table:
        rows = [[g.label, *(_cell(g, key, quartiles) for key in keys)] for g in family.groups]
        return Table(caption, ["", *map(heading, keys)], rows)

    scores = table(f"Final scores, as {method} over seeds", headlines(family))
    _insert(scores, 1, "runs", [str(len(group.results)) for group in family.groups])
    _insert(scores, 2, "epochs", [str(_epochs(group)) for group in family.groups])
    published = [paper.accuracy(group) for group in family.groups]
    if any(published):
        cells = [f"{each[0]:.1f} ± {each[1]:.1f}" if each else "" for each in published]
        _insert(scores, 4, f"the paper, {paper.EPOCHS} epochs (%)", cells)
    tables = [scores]
    for prefix, caption in _SECTIONS.items():
        if keys := [key for key in family.keys if key.startswith(prefix)]:
            tables.append(table(caption, sorted(keys, reverse=prefix == "seconds/")))
    if keys := _other_metrics(family, headlines(family)):
        tables.append(table("Other final values", keys))
    return tables


def summary_csv(families: Sequence[Family]) -> str:
    """A row for each experiment and metric."""
    rows = []
    for family in families:
        for group in family.groups:
            for key in group.keys:
                row: dict[str, Any] = {
                    "family": family.title,
                    "experiment": group.label,
                    "metric": key,
                }
                row["runs"] = len(values := group.values(key))
                if values:
                    mean, _, high = spread(values, quartiles=False)
                    row.update(mean=mean, std=high - mean if len(values) > 1 else None)
                    row.update(
                        zip(("median", "q1", "q3"), spread(values, quartiles=True), strict=True)
                    )
                if key == "test/accuracy" and (published := paper.accuracy(group)):
                    row.update(
                        paper_mean=round(published[0] / 100, 3), paper_std=published[1] / 100
                    )
                rows.append(row)
    return _csv(rows)


def runs_csv(families: Sequence[Family], folder: Path) -> str:
    """A row for each run."""
    return _csv(
        [
            {
                "name": each.name,
                "folder": os.path.relpath(each.path, folder),
                "family": family.title,
            }
            | (group.varied | each.seeds | (each.summary or {}))
            for family in families
            for group in family.groups
            for each in group.results
        ]
    )


def _insert(table: Table, position: int, column: str, cells: list[str]) -> None:
    table.columns.insert(position, column)
    for row, cell in zip(table.rows, cells, strict=True):
        row.insert(position, cell)


def _epochs(group: Group) -> int | str:
    return max((int(row["epoch"]) + 1 for row in training_rows(group.results[0].rows)), default="")


def _cell(group: Group, key: str, quartiles: bool) -> str:
    if key not in group.keys:
        return ""
    values = [scale(key) * value for value in group.values(key)]
    if not values:
        return "not finite"
    style = ".2f" if scale(key) > 1 else ".1f" if key.startswith((*_SECTIONS,)) else ".3g"
    centre, low, high = spread(values, quartiles)
    text = f"{centre:{style}}"
    if len(values) > 1:
        text += (
            f" ({low:{style}} to {high:{style}})" if quartiles else f" ± {high - centre:{style}}"
        )
    missing = len(group.results) - len(values)
    return f"{text}; {missing} not finite" if missing else text


def _csv(rows: Sequence[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(as_cell, columns))
    writer.writerows([as_cell(row.get(key)) for key in columns] for row in rows)
    return text.getvalue()
