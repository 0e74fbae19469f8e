"""The learning curves of a run."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from torchsal import plot

from .metrics_file import Row

_MOST_LINES_UNDER_A_LEGEND, _LEGEND_ROWS = 6, 16
_LABELS = {
    "angle": "angle between B and W (°)",
    "gradient_angle": "angle between the gradient and BP's (°)",
}


def as_label(name: str) -> str:
    """Return a name in the form that Matplotlib shows as it is, and of a length that fits."""
    name = name if len(name) <= 60 else f"{name[:35]}…{name[-24:]}"
    # A legend would leave out a label that starts with an underscore.
    return " " * name.startswith("_") + name.replace("$", r"\$")


def spans_decades(values: Sequence[float]) -> bool:
    """Whether these values are better shown on a logarithmic axis."""
    return len(values) > 0 and 0 < 100 * min(values) < max(values)


def training_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows of the epochs of training. The test pass logs under the epoch after the last."""
    trained = {row["epoch"] for row in rows if {"epoch", "seconds/train"} <= set(row)}
    return [row for row in rows if row.get("epoch") in trained]


def learning_curves(rows: Sequence[Row]) -> Figure | None:
    """Plot every metric against the epoch, with like metrics in one panel."""
    panels: dict[str, dict[str, tuple[list[float], list[float]]]] = {}
    for row in training_rows(rows):
        for key, value in row.items():
            group, _, name = key.partition("/")
            if group in ("epoch", "step", "seconds"):
                continue
            panel, line = (name, group) if group in ("train", "val") else (group, name or group)
            epochs, values = panels.setdefault(panel, {}).setdefault(as_label(line), ([], []))
            epochs.append(float(row["epoch"]) + 1)
            values.append(float(value))
    if not panels:
        return None
    figure = Figure(figsize=(3.8 * len(panels), 3.2), layout="constrained")
    for number, (panel, series) in enumerate(panels.items(), start=1):
        label = _LABELS.get(panel, as_label(panel))
        plot.curves(figure.add_subplot(1, len(panels), number), series, ylabel=label)
        if len(series) > _MOST_LINES_UNDER_A_LEGEND:
            _legend_beside(figure, len(series))
        if panel not in _LABELS and spans_decades(
            [value for _, values in series.values() for value in values]
        ):
            figure.axes[-1].set_yscale("log")
    return figure


def _legend_beside(figure: Figure, lines: int) -> None:
    columns = math.ceil(lines / _LEGEND_ROWS)
    figure.axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=7, ncols=columns)
    figure.set_figwidth(figure.get_figwidth() + 2 * columns)
