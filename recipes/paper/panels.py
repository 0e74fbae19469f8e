"""What the figures share: finding their rows, and the look of a panel."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.collection import Result
from ..report.spread import spread
from ..runs.curves import training_rows
from .work import Row

W12, W21 = "$W_{12}$", "$W_{21}$"


def where(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def columns(rows: Sequence[Row], *keys: str) -> list[np.ndarray]:
    return [np.array([row[key] for row in rows]) for key in keys]


def grouped(rows: Iterable[Row], key: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return dict(groups)


def courses(result: Result, *keys: str) -> Iterator[Row]:
    """A row for each epoch, counted from 1, with those of the metrics that the run has."""
    for epoch, rows in grouped(training_rows(result.rows), "epoch").items():
        if found := {key: row[key] for row in rows for key in keys if key in row}:
            yield {"epoch": epoch + 1, **found}


def spreads(rows: Iterable[Row], x: str, y: str, quartiles: bool) -> list[np.ndarray]:
    """Each x, and the centre and the two ends of the y that it has."""
    groups = sorted(grouped((row for row in rows if row.get(y) is not None), x).items())
    table = [(at, *spread([row[y] for row in own], quartiles)) for at, own in groups]
    return list(np.reshape(table, (-1, 4)).T)


def band(axes: Axes, rows: Iterable[Row], x: str, y: str, quartiles: bool, **style: Any) -> None:
    at, centre, low, high = spreads(rows, x, y, quartiles)
    axes.fill_between(at, low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(at, centre, **style)


def mosaic(layout: Any, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    """Each panel carries its name, as far as that comes before a colon."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = figure.subplot_mosaic(layout, **options)
    for name, axes in panels.items():
        axes.spines[["top", "right"]].set_visible(False)
        if ":" not in name:
            axes.set_title(name, loc="left", fontweight="bold")
    return figure, panels


def legend(axes: Axes, **options: Any) -> None:
    axes.legend(frameon=False, fontsize="small", **options)


def diagonal(axes: Axes) -> None:
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
