"""The figures about layered networks: 7, 8 and 9."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from ..data import DATASETS
from ..data.module import Images
from ..drawing import Spread, band, dots, legend_below, level, mosaic
from ..rule_styles import style_of
from ..studies import time_course, two_layer
from ..studies.results import Row, where
from .work import Work, courses

NAMES = {"cifar10": "CIFAR-10", "fashion-mnist": "Fashion-MNIST", "svhn": "SVHN"}
RULES = "bp", "fa", "scfa", "kp", "rdd", "sal"
# No rule for the fully connected layers can be expected to beat BP in them.
LIMIT = "bp_fa"
LOGGED = "val/accuracy", "angle/fc1", "angle/fc2", "angle/fc3"
QUICK = {
    "seeds": 0,
    "trainer.max_epochs": 3,
    "trainer.limit_train_batches": 25,
    "trainer.limit_val_batches": 8,
    "trainer.limit_test_batches": 8,
}


def two_layers(work: Work) -> Figure:
    """Figure 7: SAL, RDD and STDWI align one layer's B to a fixed W."""
    s = work.pick(two_layer.Settings(), two_layer.Settings(seconds=500, seeds=2))
    table = work.table(
        row
        for seed in range(s.seeds)
        for rule in two_layer.RULES
        for row in work.part(f"{rule} seed {seed}", partial(two_layer.aligning_rows, rule, seed, s))
    )
    return two_layer.figure_of(table, Spread.DEVIATION)


def angles_over_time(work: Work) -> Figure:
    """Figure 9: the angles of SymmNet's dense layers, with W fixed, at four learning rates."""
    s = time_course.Settings(epochs=work.pick(200, 8))
    parts = (work.part(f"lr {lr:g}", partial(time_course.angle_course, lr, s)) for lr in s.lrs)
    return time_course.figure_of(work.table(row for rows in parts for row in rows), s.widths)


def symmnet(work: Work) -> Figure:
    """Figure 8: SymmNet under seven rules, on those of its three data sets that are at hand."""
    found = _found_datasets(work.root)
    table, spread = work.table(_symmnet_rows(work, found)).set_index("epoch"), Spread.DEVIATION
    above, below = ["b1", "b2", "b2:fc2", "b2:fc3"], ["c", "c:fashion-mnist", "c:svhn"]
    figure, panels = mosaic([np.repeat(above, 3).tolist(), np.repeat(below, 4).tolist()], 12, 6.5)
    for name, key in zip(above, LOGGED, strict=True):
        for rule in RULES:
            band(panels[name], where(table, dataset=found[0], rule=rule)[key], **style_of(rule))
        panels[name].set(title=key.removeprefix("angle/"), xlabel="epoch", ylabel="angle (°)")
    panels["b1"].set(title=NAMES[found[0]], ylabel="accuracy (%)")
    for name, dataset in zip(below, NAMES, strict=True):
        axes = panels[name]
        axes.set_title(NAMES[dataset])
        if dataset not in found:
            axes.text(0.5, 0.5, "data not found", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            continue
        finals = where(table.loc[table.index.max()], dataset=dataset).set_index("rule")[LOGGED[0]]
        for place, rule in enumerate(RULES):
            dots(axes, place, finals[[rule]], spread, style_of(rule)["color"])
        limit = {"label": "BP, with FA in the convolutions", "linestyle": "--"}
        level(axes, finals[[LIMIT]], spread, **style_of("bp") | limit)
        axes.set_xticks(range(len(RULES)), [style_of(rule)["label"] for rule in RULES])
        axes.set_ylabel("final accuracy (%)")
    legend_below(figure, f"{spread.value} over seeds")
    return figure


def _found_datasets(root: str | None) -> list[str]:
    # Other images in a data set's files must not be drawn under its name.
    found = [x for x in NAMES if DATASETS[x].is_in(root) and Images(x, root).dataset.name == x]
    if missing := [NAMES[name] for name in NAMES if name not in found]:
        remedy = "Give their folder as --root; `torchsal fit --data.download true` fetches each."
        if not found:
            raise FileNotFoundError(f"There is none of {', '.join(missing)}. {remedy}")
        print(f"Missing, and so left out: {', '.join(missing)}. {remedy}")
    return found


def _symmnet_rows(work: Work, datasets: list[str]) -> Iterator[Row]:
    changes = {"data.dataset": datasets, "data.download": False, **work.pick({}, QUICK)}
    for result in work.sweep("symmnet", changes | ({"data.root": work.root} if work.root else {})):
        about = {
            "dataset": result.settings["data.dataset"],
            "rule": result.name.removeprefix("symmnet/"),
            "seed": result.seeds["seed_everything"],
        }
        for row in courses(result, LOGGED):
            yield about | row | {"val/accuracy": 100 * row["val/accuracy"]}
