"""What all figures share: panels, the spread over seeds, and legends that cover no data."""

import math
import textwrap
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from pandas import Series

ANGLE = "angle between B and W (°)"
_MARKERS_ON_A_LINE = 8
# The room that a legend's small font takes.
_CHARACTER_INCHES, _LINE_INCHES, _HANDLE_INCHES = 0.07, 0.19, 0.75


class Spread(Enum):
    """A way to sum up the runs of several seeds."""

    DEVIATION = "mean ± standard deviation"
    QUARTILES = "median and quartiles"
    RANGE = "mean and range"

    def of(self, values: Any) -> tuple[Any, Any, Any]:
        """Return the centre and both ends of a pandas series, or of each of its groups."""
        if self is Spread.QUARTILES:
            return values.median(), values.quantile(0.25), values.quantile(0.75)
        mean = values.mean()
        if self is Spread.RANGE:
            return mean, values.min(), values.max()
        return mean, mean - values.std(), mean + values.std()


def as_label(name: str, longest: int = 60, width: int = 60) -> str:
    """Return a user's text in the form that Matplotlib shows as it is, and of a size that fits."""
    if len(name) > longest:
        name = f"{name[: longest - 25]}…{name[-24:]}"
    # A legend would leave out a label that starts with an underscore.
    return " " * name.startswith("_") + textwrap.fill(name, width).replace("$", r"\$")


def spans_decades(values: Any) -> bool:
    """Whether these values are better shown on a logarithmic axis."""
    return len(values) > 0 and 0 < 100 * np.min(values) < np.max(values)


def grid(
    count: int, columns: int = 3, size: tuple[float, float] = (3.6, 2.8), **options: Any
) -> tuple[Figure, list[Axes]]:
    """Make a figure of so many panels, each of this size in inches."""
    columns, rows = min(count, columns), math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def mosaic(layout: Any, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    """Make a figure of named panels. Each shows its name, unless that holds a colon."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = figure.subplot_mosaic(layout, **options)
    for name, axes in panels.items():
        axes.spines[["top", "right"]].set_visible(False)
        if ":" not in name:
            axes.set_title(name, loc="left", fontweight="bold")
    return figure, panels


def band(axes: Axes, values: "Series", spread: Spread = Spread.DEVIATION, **style: Any) -> None:
    """Draw values against their index, with the spread of those that share an entry of it."""
    centre, low, high = spread.of(values.dropna().groupby(level=0))
    x, stride = centre.index.to_numpy(), max(len(centre) // _MARKERS_ON_A_LINE, 1)
    (line,) = axes.plot(x, centre.to_numpy(), markevery=stride, markersize=4, **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    if len(x) == 1:  # A band has no width there.
        axes.vlines(x, low, high, color=line.get_color(), alpha=0.5)
    if x.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5], min_n_ticks=1))


def level(axes: Axes, values: "Series", spread: Spread, **style: Any) -> None:
    """Draw a reference, with its spread, across the whole panel."""
    centre, low, high = spread.of(values)
    axes.axhline(centre, **style).set_marker("")
    if low < high:
        axes.axhspan(low, high, color=style["color"], alpha=0.1, linewidth=0)


def dots(
    axes: Axes, place: int, values: "Series", spread: Spread, color: str, *, as_row: bool = False
) -> None:
    """Draw a dot for each run, and beside them their centre and spread, as one column or row."""

    def plot(places: Any, heights: Any, shape: str, **style: Any) -> None:
        axes.plot(*((heights, places) if as_row else (places, heights)), shape, **style)

    centre, low, high = spread.of(values)
    places = place + np.linspace(-0.25, 0.05, len(values) + 2)[1:-1]
    plot(places, values.to_numpy(), "o", color=color, alpha=0.7, markersize=5, markeredgewidth=0)
    plot([place + 0.18] * 2, [low, high], "-", color=color)
    plot([place + 0.18], [centre], "|" if as_row else "_", color="0.1", markersize=8)


def legend_below(figure: Figure, title: str = "") -> None:
    """Give all panels one legend. The figure grows by its height."""
    lines: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        lines.update(zip(labels, handles, strict=True))
    if not lines:
        return
    lengths = sorted((max(map(len, label.split("\n"))) for label in lines), reverse=True)
    widths = np.cumsum(_HANDLE_INCHES + _CHARACTER_INCHES * np.array(lengths))
    fitting = int((widths < figure.get_figwidth()).sum())
    rows = math.ceil(len(lines) / max(fitting, 1))
    text_lines = rows * max(label.count("\n") + 1 for label in lines) + bool(title)
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * text_lines)
    figure.legend(
        list(lines.values()),
        list(lines),
        loc="outside lower center",
        ncols=math.ceil(len(lines) / rows),
        title=title,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        handlelength=3,
    )


def legend_beside(axes: Axes, title: str = "") -> None:
    """Give one panel a legend of its own, on its right."""
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    axes.legend(title=title, frameon=False, fontsize="small", title_fontsize="small", **place)
