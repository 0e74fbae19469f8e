"""Figure 8: SymmNet under seven rules, on those of its three data sets that are at hand."""

import numpy as np
from matplotlib.figure import Figure

from ..data import DATASETS
from ..data.module import Images
from .panels import band, columns, courses, legend, mosaic, where
from .work import Row, Work

NAMES = {"cifar10": "CIFAR-10", "fashion-mnist": "Fashion-MNIST", "svhn": "SVHN"}
RULES = {"bp": "0.25", "fa": "C1", "scfa": "C5", "kp": "C3", "rdd": "C4", "sal": "C0"}
# No rule for the fully connected layers can be expected to beat BP in them.
LIMIT, LAYERS = "bp_fa", ("fc1", "fc2", "fc3")
QUICK = {
    "seeds": 0,
    "trainer.max_epochs": 3,
    "trainer.limit_train_batches": 25,
    "trainer.limit_val_batches": 8,
    "trainer.limit_test_batches": 8,
}


def measure(work: Work) -> list[Row]:
    found = [name for name in NAMES if _is_there(name, work.root)]
    if missing := [NAMES[name] for name in NAMES if name not in found]:
        remedy = "Give their folder as --root; `torchsal fit --data.download true` fetches each."
        if not found:
            raise FileNotFoundError(f"There is none of {', '.join(missing)}. {remedy}")
        print(f"Missing, and so left out: {', '.join(missing)}. {remedy}")
    changes = {"data.dataset": found, "data.download": False, **work.pick({}, QUICK)}
    return [
        {
            "dataset": result.settings["data.dataset"],
            "rule": result.name.removeprefix("symmnet/"),
            "seed": result.seeds["seed_everything"],
            **row,
            "val/accuracy": 100 * row["val/accuracy"],
        }
        for result in work.sweep(
            "symmnet", changes | ({"data.root": work.root} if work.root else {})
        )
        for row in courses(result, "val/accuracy", *(f"angle/{name}" for name in LAYERS))
    ]


def _is_there(name: str, root: str | None) -> bool:
    """Other images in a data set's files must not be drawn under its name."""
    return DATASETS[name].is_in(root) and Images(name, root).dataset.name == name


def draw(rows: list[Row]) -> Figure:
    layout = [
        np.repeat(["b1", "b2", "b2:fc2", "b2:fc3"], 3).tolist(),
        np.repeat(["c", "c:fashion-mnist", "c:svhn"], 4).tolist(),
    ]
    figure, panels = mosaic(layout, 12, 6.5)
    shown = next(name for name in NAMES if where(rows, dataset=name))
    keys = "val/accuracy", *(f"angle/{name}" for name in LAYERS)
    for axes, key, title in zip(panels.values(), keys, (NAMES[shown], *LAYERS), strict=False):
        for rule, color in RULES.items():
            own = where(rows, dataset=shown, rule=rule)
            band(axes, own, "epoch", key, False, color=color, label=rule.upper())
        axes.set(
            title=title, xlabel="epoch", ylabel="angle (°)" if title in LAYERS else "accuracy (%)"
        )
        axes.locator_params("x", integer=True)
    legend(panels["b1"], ncols=2)
    finals = where(rows, epoch=max(row["epoch"] for row in rows))
    for axes, (dataset, title) in zip(
        list(panels.values())[len(keys) :], NAMES.items(), strict=True
    ):
        axes.set_title(title)
        if not (own := where(finals, dataset=dataset)):
            axes.text(0.5, 0.5, "data not found", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            continue
        for place, (rule, color) in enumerate(RULES.items()):
            (values,) = columns(where(own, rule=rule), "val/accuracy")
            axes.errorbar(
                place, values.mean(), values.std(ddof=len(values) > 1), fmt="o", color=color
            )
        limit = np.mean(columns(where(own, rule=LIMIT), "val/accuracy"))
        axes.axhline(limit, color="C2", linestyle="--", label="BP, with FA in the convolutions")
        axes.set_xticks(range(len(RULES)), [rule.upper() for rule in RULES])
        axes.set_ylabel("final accuracy (%)")
        legend(axes)
    return figure
