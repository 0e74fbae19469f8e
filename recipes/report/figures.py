"""The report's figures."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsal import plot

from ..runs.curves import as_label, spans_decades, training_rows
from . import paper
from .collection import Family, Group, short
from .spread import Spread, heading, scale, spread, uses_quartiles
from .tables import headlines

_CURVES = ("val/accuracy", "train/loss", "val/loss", "dkl", "asymmetry", "completion")
_PANELS_IN_A_ROW = 3
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)))


def figures(family: Family) -> dict[str, Figure]:
    """Final scores, learning curves, each layer's angles, and the time spent."""
    logged = dict.fromkeys(k for g in family.groups for row in g.results[0].rows for k in row)
    own = [key for key in logged if key.startswith(("val", "train"))]
    drawn = {
        "scores": _finals(family, headlines(family)[:2]),
        "curves": _courses(family, ([key for key in _CURVES if key in logged] or own)[:2]),
        "angles": _courses(family, [key for key in logged if key.startswith("angle/")]),
        "gradients": _gradient_angles(family),
        "time": _time(family),
    }
    return {name: figure for name, figure in drawn.items() if figure}


def _style(family: Family, group: Group) -> dict[str, Any]:
    """A colour for each name and a dash for each of its variants, if there are several names."""
    names = list(dict.fromkeys(each.name for each in family.groups))
    variant = [each for each in family.groups if each.name == group.name].index(group)
    if len(names) == 1:
        return {"color": f"C{variant % 10}", "linestyle": _DASHES[variant // 10 % len(_DASHES)]}
    return {
        "color": f"C{names.index(group.name) % 10}",
        "linestyle": _DASHES[variant % len(_DASHES)],
    }


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)


def _legend(figure: Figure, lines: dict[str, Any]) -> None:
    labels = [as_label(label) for label in lines]
    figure.legend(
        list(lines.values()), labels, loc="outside right upper", frameon=False, fontsize="small"
    )


def _band(axes: Axes, x: Sequence[float], spreads: Sequence[Spread], **style: Any) -> Any:
    centre, low, high = np.array(spreads).T
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return axes.plot(x, centre, marker="." if len(x) <= 12 else None, **style)[0]


def _finals(family: Family, keys: list[str]) -> Figure | None:
    if not keys:
        return None
    varied = {key for group in family.groups for key in group.varied}
    numeric = all(isinstance(g.varied.get(k), int | float) for g in family.groups for k in varied)
    if len(varied) == 1 and numeric:
        return _scan(family, keys, varied.pop())
    figure, panels = _listing(family, len(keys))
    for axes, key in zip(panels, keys, strict=True):
        for row, group in enumerate(family.groups):
            if values := [scale(key) * value for value in group.values(key)]:
                color = _style(family, group)["color"]
                rows = row + np.linspace(-0.15, 0.15, len(values) + 2)[1:-1]
                axes.plot(values, rows, "o", color=color, alpha=0.6, markersize=5)
                centre = spread(values, uses_quartiles(family)).centre
                axes.plot(centre, row, "|", color="0.1", markersize=14)
            if key == "test/accuracy" and (published := paper.accuracy(group)):
                axes.plot(published[0], row, "D", color="0.3", markerfacecolor="none")
                axes.set_title(f"◇ the paper, {paper.EPOCHS} epochs", loc="right", fontsize="small")
        every = [value for group in family.groups for value in group.values(key)]
        axes.set(xlabel=as_label(heading(key)), xscale="log" if spans_decades(every) else "linear")
    centre_name = "median" if uses_quartiles(family) else "mean"
    panels[0].set_title(f"● a run   | {centre_name}", loc="left", fontsize="small")
    return figure


def _listing(family: Family, count: int) -> tuple[Figure, list[Axes]]:
    """Panels side by side, with a row for each group."""
    labels = [as_label(group.label) for group in family.groups]
    size = (4 * count + 0.08 * max(map(len, labels)), min(1.2 + 0.32 * len(labels), 100))
    figure = Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(1, count, sharey=True, squeeze=False)[0])
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    for axes in panels:
        _tidy(axes)
    return figure, panels


def _scan(family: Family, keys: list[str], setting: str) -> Figure:
    """Final scores against the one number that the groups vary."""
    figure, lines = Figure(figsize=(2 + 4 * len(keys), 3.4), layout="constrained"), {}
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for number, name in enumerate(dict.fromkeys(group.name for group in family.groups)):
            if groups := [g for g in family.groups if g.name == name and g.values(key)]:
                scaled = ([scale(key) * value for value in g.values(key)] for g in groups)
                spreads = [spread(values, uses_quartiles(family)) for values in scaled]
                x = [group.varied[setting] for group in groups]
                lines[name] = _band(axes, x, spreads, color=f"C{number % 10}")
        if spans_decades([group.varied[setting] for group in family.groups]):
            axes.set_xscale("log")
        if spans_decades([value for group in family.groups for value in group.values(key)]):
            axes.set_yscale("log")
        axes.set(xlabel=as_label(short(setting)), ylabel=as_label(heading(key)))
        _tidy(axes)
    _legend(figure, lines)
    return figure


def _courses(family: Family, keys: list[str]) -> Figure | None:
    if not keys:
        return None
    columns = min(len(keys), _PANELS_IN_A_ROW)
    rows, lines = math.ceil(len(keys) / columns), {}
    legend = 0.8 + 0.07 * max(len(as_label(group.label)) for group in family.groups)
    size = (legend + (4 if columns < 3 else 2.9) * columns, max(3 * rows, 0.2 * len(family.groups)))
    figure = Figure(figsize=size, layout="constrained")
    for number, key in enumerate(keys, start=1):
        axes, every = figure.add_subplot(rows, columns, number), []
        for group in family.groups:
            if by_epoch := _by_epoch(group, key):
                spreads = [spread(values, uses_quartiles(family)) for values in by_epoch.values()]
                lines[group.label] = _band(axes, list(by_epoch), spreads, **_style(family, group))
                every += [each.centre for each in spreads]
        axes.set(xlabel="epoch", ylabel=as_label(heading(key)))
        if key.startswith("angle/"):
            axes.set_ylim(-4, max([100, *every]) + 4)
        elif spans_decades(every):
            axes.set(yscale="log", ylim=(min(every) / 2, max(every) * 2))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        _tidy(axes)
    _legend(figure, lines)
    return figure


def _gradient_angles(family: Family) -> Figure | None:
    """Each layer's final angle between its gradient and backpropagation's, by depth."""
    angles: dict[str, dict[str, float]] = defaultdict(dict)
    for group in family.groups:
        # The rows have the layers in the model's order, which a summary has lost.
        for key in dict.fromkeys(key for row in group.results[0].rows for key in row):
            if key.startswith("gradient_angle/") and (values := group.values(key)):
                centre = spread(values, uses_quartiles(family)).centre
                angles[as_label(group.label)][as_label(key.partition("/")[2])] = centre
    if not angles:
        return None
    colors = {as_label(group.label): _style(family, group)["color"] for group in family.groups}
    figure = plot.angle_by_depth(angles, colors=colors)
    figure.axes[0].set_ylabel("angle between the gradient and BP's (°)")
    return figure


def _by_epoch(group: Group, key: str) -> dict[int, list[float]]:
    """Each run's last value in each epoch of training, with epochs counted from 1."""
    values = defaultdict(list)
    for result in group.results:
        own = {row["epoch"]: row[key] for row in training_rows(result.rows) if key in row}
        for epoch, value in own.items():
            if not isinstance(value, str) and math.isfinite(value):
                values[int(epoch) + 1].append(scale(key) * value)
    return dict(sorted(values.items()))


def _time(family: Family) -> Figure | None:
    if "seconds/train" not in family.keys:
        return None
    figure, (axes,) = _listing(family, 1)
    for key, color, label in (
        ("seconds/train", "0.75", "training"),
        ("seconds/rule", "C3", "in the rule"),
    ):
        if key in family.keys:
            means = [np.mean(group.values(key) or [0]) for group in family.groups]
            axes.barh(range(len(means)), means, color=color, label=label)
    axes.set_xlabel("mean seconds of a run")
    axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    return figure
