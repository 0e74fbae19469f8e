"""What figures 4, 5 and 15 share: sweeps of sampling networks, and their scores."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..report.collection import Result
from .panels import band, courses, legend, mosaic, spreads, where
from .work import Row

SCORES = {"asymmetry": "Var($W_{ij} - W_{ji}$)", "dkl": "$D_{KL}$"}
RULES = {"none": ("no rule", "C1"), "sal": ("SAL", "C2"), "kp": ("KP", "C3")}


def shortened(cycles_per_epoch: int, targets: int) -> dict[str, Any]:
    return {
        "seed_everything": 0,
        "model.target_seed": list(range(targets)),
        "model.cycles_per_epoch": cycles_per_epoch,
        "model.val_steps": 2_000_000,
        "model.test_steps": 10_000_000,
        "trainer.max_epochs": 10,
    }


def rows_of(results: Iterable[Result], *settings: str) -> Iterator[Row]:
    """A row for each epoch of each run, and one with its final scores."""
    for result in results:
        about = {name: result.settings[f"model.{name}"] for name in ("rule", *settings)}
        about |= {key.removeprefix("model."): seed for key, seed in result.seeds.items()}
        for row in courses(result, *SCORES):
            cycles = row.pop("epoch") * result.settings["model.cycles_per_epoch"]
            yield {"stage": "training", **about, "cycles": cycles, **row}
        yield {"stage": "final", **about, **{key: (result.summary or {})[key] for key in SCORES}}


def draw_scan(rows: list[Row], noise: str, shown: float) -> Figure:
    figure, panels = mosaic([["a1", "a2"], ["b1", "b2"]], 10, 6.5)
    stagger = 0.025 * max(row[noise] for row in rows)
    for letter, (score, label) in zip("ab", SCORES.items(), strict=True):
        left, right = panels[f"{letter}1"], panels[f"{letter}2"]
        baseline = where(rows, stage="training", rule="none", **{noise: 0})
        if any(row[score] > 1e-12 for row in baseline):  # A log scale has no place for 0.
            band(left, baseline, "cycles", score, True, color="C0", label="no rule, no such noise")
        for shift, (rule, (name, color)) in zip((0, -1, 1), RULES.items(), strict=True):
            own = where(rows, stage="training", rule=rule, **{noise: shown})
            band(left, own, "cycles", score, True, color=color, label=name)
            at, centre, low, high = spreads(
                where(rows, stage="final", rule=rule), noise, score, True
            )
            centre = np.where(centre > 1e-12, centre, np.nan)
            right.errorbar(
                at + shift * stagger, centre, (centre - low, high - centre), fmt="o", color=color
            )
        left.set(xlabel="wake-sleep cycles", ylabel=label, yscale="log")
        left.locator_params(axis="x", nbins=5)  # More labels of five digits would touch.
        right.set(xlabel=noise.replace("_", " "), yscale="log")
    panels["a1"].set_title(f"{noise.replace('_', ' ')} of {shown:g}")
    panels["a2"].set_title("at the end; median and quartiles")
    legend(panels["b1"])
    return figure
