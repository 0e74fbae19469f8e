"""Figure 6: a microcircuit learns a teacher's answers, also from a B of the wrong sign."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .panels import band, columns, courses, grouped, legend, mosaic, where
from .work import Row, Work

COLORS = {"bp": "0.25", "fa": "C1", "sal": "C0"}
LOGGED = {
    "val/loss": "loss",
    "weight/circuit.layers.0": "w10",
    "weight/circuit.layers.1": "w21",
    "feedback/circuit.layers.1": "b12",
}
LABELS = {"loss": "validation loss", "w10": "$W_{1,0}$", "w21": "$W_{2,1}$", "b12": "$B_{1,2}$"}


def measure(work: Work) -> list[Row]:
    return [
        {"rule": result.settings["model.rule"], "seed": result.seeds["seed_everything"]}
        | {LOGGED.get(key, key): value for key, value in row.items()}
        for result in work.sweep("microcircuit", work.pick({}, {"seeds": list(range(5))}))
        for row in courses(result, *LOGGED)
    ]


def draw(rows: list[Row]) -> Figure:
    layout = [
        ["b1", "c"],
        ["b1", "c"],
        ["b1", "c:w10"],
        ["b2", "c:w10"],
        ["b2", "c:w21"],
        ["b2", "c:w21"],
    ]
    figure, panels = mosaic(layout, 10, 7)
    finals = where(rows, epoch=max(row["epoch"] for row in rows))
    for place, (rule, color) in enumerate(COLORS.items()):
        band(
            panels["b1"],
            where(rows, rule=rule),
            "epoch",
            "loss",
            True,
            color=color,
            label=rule.upper(),
        )
        for name, key in ("c", "loss"), ("c:w10", "w10"), ("c:w21", "w21"):
            (values,) = columns(where(finals, rule=rule), key)
            spots = place + np.linspace(-0.2, 0.2, len(values))
            panels[name].plot(spots, values, "o", color=color, alpha=0.6)
            panels[name].set_xticks(range(len(COLORS)), [each.upper() for each in COLORS])
            panels[name].set_ylabel(f"final {LABELS[key]}")
    for name in "c:w10", "c:w21":
        panels[name].axhline(2, color="0.5", linestyle=":")  # the teacher's
    panels["c"].set_yscale("log")
    panels["b1"].set(
        title="median and quartiles", xlabel="epoch", ylabel=LABELS["loss"], yscale="log"
    )
    legend(panels["b1"])
    _recovery(panels["b2"], where(rows, rule="sal"))
    return figure


def _recovery(axes: Axes, rows: list[Row]) -> None:
    """The run whose B keeps the wrong sign for longest, of those in which it changes."""

    def switch(run: list[Row]) -> int:
        signs = np.sign(columns(run, "b12")[0])
        is_wrong = signs[0] != np.sign(run[-1]["w21"])
        return int(is_wrong * (signs != signs[0]).argmax())

    run = max(grouped(rows, "seed").values(), key=switch)
    for key in "w10", "w21", "b12":
        axes.plot(*columns(run, "epoch", key), label=LABELS[key])
    if switch(run):
        axes.axvline(run[switch(run)]["epoch"], color="C3", label="B changes its sign")
    axes.set(title=f"SAL, seed {run[0]['seed']}", xlabel="epoch", ylabel="weight")
    legend(axes)
