"""The learning curves of a run."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..drawing import ANGLE, as_label, grid, legend_beside, spans_decades
from .metrics_file import Row

#: The metrics that hold an angle for each layer, by what comes before the layer's name.
ANGLES = {"angle": ANGLE, "gradient_angle": "angle to BP's gradient (°)"}
_MOST_LINES_IN_A_LEGEND = 8


def training_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows of the epochs of training. The test pass logs under the epoch after the last."""
    trained = {row["epoch"] for row in rows if {"epoch", "seconds/train"} <= set(row)}
    return [row for row in rows if row.get("epoch") in trained]


def learning_curves(rows: Sequence[Row]) -> Figure | None:
    """Plot every metric against the epoch, with like metrics in one panel."""
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for row in training_rows(rows):
        for key, value in row.items():
            group, _, name = key.partition("/")
            if group not in ("epoch", "step", "seconds"):
                panel, line = (name, group) if group in ("train", "val") else (group, name or group)
                points = panels.setdefault(panel, {}).setdefault(line, [])
                points.append((float(row["epoch"]) + 1, float(value)))
    if not panels:
        return None
    figure, all_axes = grid(len(panels), columns=2, size=(5, 3))
    for axes, (panel, lines) in zip(all_axes, panels.items(), strict=True):
        for name, points in lines.items():
            marker = "." if len(points) <= 30 else ""
            axes.plot(*zip(*points, strict=True), marker=marker, label=as_label(name, width=24))
        axes.set(xlabel="epoch", ylabel=ANGLES.get(panel, as_label(panel)))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if panel not in ANGLES and spans_decades([y for each in lines.values() for _, y in each]):
            axes.set_yscale("log")
        if len(lines) > _MOST_LINES_IN_A_LEGEND:
            _color_in_order(axes)
        else:
            legend_beside(axes)
    return figure


def _color_in_order(axes: Axes) -> None:
    """Tell many lines apart by a scale of colours, which names the first and the last."""
    lines = axes.get_lines()
    scale = ScalarMappable(Normalize(0, len(lines) - 1), colormaps["viridis"])
    for number, line in enumerate(lines):
        line.set(color=scale.cmap(number / (len(lines) - 1)), linewidth=1)
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    ends = [str(lines[end].get_label()) for end in (0, -1)]
    bar.set_ticks([0, len(lines) - 1], labels=ends, fontsize="small")
