"""The figure about the microcircuit: 6."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..drawing import Spread, band, dots, legend_beside, mosaic
from ..rule_styles import style_of
from ..studies.results import where
from .work import Work, courses

RULES = "bp", "fa", "sal"
LOGGED = {
    "val/loss": "loss",
    "weight/circuit.layers.0": "w10",
    "weight/circuit.layers.1": "w21",
    "feedback/circuit.layers.1": "b12",
}
LABELS = {"loss": "validation loss", "w10": "$W_{1,0}$", "w21": "$W_{2,1}$", "b12": "$B_{1,2}$"}


def teacher_task(work: Work) -> Figure:
    """Figure 6: a microcircuit learns a teacher's answers, also from a B of the wrong sign."""
    table = work.table(
        {"rule": result.settings["model.rule"], "seed": result.seeds["seed_everything"]}
        | {LOGGED.get(key, key): value for key, value in row.items()}
        for result in work.sweep("microcircuit", work.pick({}, {"seeds": list(range(5))}))
        for row in courses(result, LOGGED)
    )
    scores = {"c": "loss", "c:w10": "w10", "c:w21": "w21"}
    layout = np.transpose([np.repeat(["b1", "b2"], 3), np.repeat(list(scores), 2)]).tolist()
    figure, panels = mosaic(layout, 11, 7)
    finals, spread = where(table, epoch=table.epoch.max()), Spread.QUARTILES
    for place, rule in enumerate(RULES):
        style = style_of(rule)
        band(panels["b1"], where(table, rule=rule).set_index("epoch").loss, spread, **style)
        for name, key in scores.items():
            dots(panels[name], place, where(finals, rule=rule)[key], spread, style["color"])
    for name, key in scores.items():
        panels[name].set_xticks(range(len(RULES)), [style_of(rule)["label"] for rule in RULES])
        panels[name].set_ylabel(f"final {LABELS[key]}")
    for name in "c:w10", "c:w21":
        panels[name].axhline(2, color="0.5", linestyle=":")  # the teacher's
    panels["c"].set_yscale("log")
    panels["b1"].set(title=spread.value, xlabel="epoch", ylabel=LABELS["loss"], yscale="log")
    legend_beside(panels["b1"])
    _recovery(panels["b2"], where(table, rule="sal"))
    return figure


def _recovery(axes: Axes, table: pd.DataFrame) -> None:
    """The run whose B keeps the wrong sign for longest, of those in which it changes."""

    def switch(run: pd.DataFrame) -> int:
        signs = np.sign(run.b12.to_numpy())
        is_wrong = signs[0] != np.sign(run.w21.iloc[-1])
        return int(is_wrong * (signs != signs[0]).argmax())

    run = max((own for _, own in table.groupby("seed")), key=switch)
    for key, dashes in ("w10", ":"), ("w21", "--"), ("b12", "-"):
        axes.plot(run.epoch, run[key], dashes, color=style_of("sal")["color"], label=LABELS[key])
    if switch(run):
        axes.axvline(run.epoch.iloc[switch(run)], color="0.5", label="B changes\nits sign")
    axes.set(title=f"SAL, seed {run.seed.iloc[0]}", xlabel="epoch", ylabel="weight")
    legend_beside(axes)
