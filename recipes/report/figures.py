"""The report's figures."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from ..drawing import as_label, band, dots, grid, legend_below, spans_decades
from ..runs.curves import ANGLES
from . import scores
from .collection import Family, Group
from .labels import short
from .scores import heading, scale, spread_of

_CURVES = "val/accuracy", "train/loss", "val/loss", "dkl", "asymmetry", "completion"
_TIMES = ["seconds/train", "seconds/rule"]
_CHARACTER_INCHES = 0.08


def figures(family: Family) -> Iterator[tuple[str, Figure]]:
    """Final scores, learning curves, each layer's angles, and the time spent, by name."""
    if keys := scores.headlines(family)[:2]:
        setting = _scanned_setting(family)
        yield "scores", _scan(family, keys, setting) if setting else _listing(family, keys)
    own = [key for key in family.logged if key.startswith(("val", "train"))]
    if keys := [key for key in _CURVES if key in family.logged] or own:
        yield "curves", _curves(family, keys[:2])
    for name, kind in zip(("angles", "gradients"), ANGLES, strict=True):
        if layers := scores.layers(family, kind):
            yield name, _angles(family, layers, ANGLES[kind])
    if keys := [key for key in _TIMES if key in family.keys]:
        yield "time", _listing(family, keys)


def _column(table: pd.DataFrame, key: str) -> pd.Series:
    """A metric's finite values in the unit of its heading. There may be none."""
    return scale(key) * table.get(key, pd.Series(dtype=float)).dropna()


def _bands(axes: Axes, family: Family, values: Callable[[Group], pd.Series]) -> None:
    """Draw a band for each experiment that has such values."""
    for group in family.groups:
        if len(own := values(group).dropna()):
            band(axes, own, spread_of(family), **group.look.style)


def _legend(figure: Figure, family: Family) -> Figure:
    has_seeds = any(len(group.results) > 1 for group in family.groups)
    legend_below(figure, f"{spread_of(family).value} over seeds" * has_seeds)
    return figure


def _listing(family: Family, keys: list[str]) -> Figure:
    """Final values, with a row for each experiment and a dot for each run."""
    labels = [group.look.style["label"] for group in family.groups]
    lines = [label.split("\n") for label in labels]
    margin = _CHARACTER_INCHES * max(len(line) for label in lines for line in label)
    height = min(0.9 + len(labels) * (0.17 + 0.15 * max(map(len, lines))), 100)
    figure, panels = grid(len(keys), size=(3.2 + margin / len(keys), height), sharey=True)
    for axes, key in zip(panels, keys, strict=True):
        for row, group in enumerate(family.groups):
            values, color = _column(group.finals, key), group.look.style["color"]
            dots(axes, row, values, spread_of(family), color, as_row=True)
            if key == "test/accuracy" and (published := scores.published_accuracy(group)):
                label = f"the paper, {scores.PAPER_EPOCHS} epochs"
                axes.plot(published[0], row, "D", color="0.3", markerfacecolor="none", label=label)
        axes.set_xlabel(as_label(heading(key), width=40))
        if spans_decades([x for group in family.groups for x in _column(group.finals, key)]):
            axes.set_xscale("log")
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    figure.suptitle(f"each run, and the {spread_of(family).value}", fontsize="small")
    legend_below(figure)
    return figure


def _scanned_setting(family: Family) -> str | None:
    """The one number in which the experiments of each rule differ, if that is all."""
    looks = [group.look for group in family.groups]
    keys = {key for look in looks for key in look.varied}
    if len(keys) != 1 or len({look.stem for look in looks}) == len(looks):
        return None
    (key,) = keys
    is_scan = all(type(x.varied.get(key)) in (int, float) and len(x.details) == 1 for x in looks)
    return key if is_scan else None


def _scan(family: Family, keys: list[str], setting: str) -> Figure:
    """Final scores against one setting, with a line for each rule."""
    figure, panels = grid(len(keys))
    rules: dict[str, list[Group]] = {}
    for group in family.groups:
        rules.setdefault(group.look.stem, []).append(group)
    for axes, key in zip(panels, keys, strict=True):
        for stem, groups in rules.items():
            values = pd.concat({x.look.varied[setting]: _column(x.finals, key) for x in groups})
            style = groups[0].look.style | {"label": as_label(stem)}
            band(axes, values, spread_of(family), **style)
        if spans_decades([group.look.varied[setting] for group in family.groups]):
            axes.set_xscale("log")
        if spans_decades([x for group in family.groups for x in _column(group.finals, key)]):
            axes.set_yscale("log")
        axes.set(xlabel=as_label(short(setting)), ylabel=as_label(heading(key), width=30))
    return _legend(figure, family)


def _curves(family: Family, keys: list[str]) -> Figure:
    figure, panels = grid(len(keys))
    for axes, key in zip(panels, keys, strict=True):
        _bands(axes, family, partial(_course, [key]))
        centres = [y for line in axes.get_lines() for y in np.ravel(line.get_ydata())]
        axes.set(xlabel="epoch", ylabel=as_label(heading(key), width=30))
        if spans_decades(centres):
            axes.set(yscale="log", ylim=(min(centres) / 2, max(centres) * 2))
    return _legend(figure, family)


def _course(keys: list[str], group: Group) -> pd.Series:
    """The mean of these metrics in each run, by epoch."""
    return scale(keys[0]) * group.history.filter(items=keys).mean(axis="columns")


def _angles(family: Family, layers: dict[str, str], label: str) -> Figure:
    """The angles over time, for each layer or as the mean of many, and at the end by depth."""
    are_few = len(layers) <= scores.FEW_LAYERS
    logged = [key for key in layers if key in family.logged]
    courses = {layers[key]: [key] for key in logged}
    if logged and not are_few:
        courses = {f"mean of {len(logged)} layers": logged}
    columns = 2 if len(courses) in (1, 3) else 3
    figure, panels = grid(len(courses) + 1, columns, sharey=True)
    for axes, (title, keys) in zip(panels, courses.items(), strict=False):
        _bands(axes, family, partial(_course, keys))
        axes.set(title=as_label(title, width=30), xlabel="epoch")

    def by_depth(group: Group) -> pd.Series:
        angles = group.finals.reindex(columns=list(layers))
        return angles.set_axis(range(1, len(layers) + 1), axis="columns").unstack()

    _bands(panels[-1], family, by_depth)
    panels[-1].set(title="at the end", xlabel="layer" if are_few else "layer, in the model's order")
    if are_few:
        names = [as_label(name, longest=30) for name in layers.values()]
        slant: Any = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 30 else {}
        panels[-1].set_xticks(range(1, len(layers) + 1), names, **slant)
    panels[0].yaxis.set_major_locator(MultipleLocator(30))
    panels[0].set_ylim(-4, max(100, panels[0].get_ylim()[1]))
    for axes in panels[::columns]:
        axes.set_ylabel(label)
    return _legend(figure, family)
