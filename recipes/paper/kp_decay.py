"""Figure 15: KP's decay trades the symmetry of a sampling network against its fit."""

import numpy as np
from matplotlib.figure import Figure

from .noise_scan import SCORES, rows_of, shortened
from .panels import band, columns, legend, mosaic, spreads, where
from .work import Row, Work

SCENARIOS = {"synaptic": 1000, "plasticity": 3000}


def measure(work: Work) -> list[Row]:
    rows: list[Row] = []
    for scenario, cycles in SCENARIOS.items():
        length = work.pick({}, shortened(cycles, targets=1))
        decays = work.pick({}, {"model.kp_decay": [1e-6, 1e-5, 4e-5, 1e-4, 1e-3]})
        results = work.sweep("kp_decay", {"config": f"ssn/{scenario}_kp", **length, **decays})
        results += work.sweep(
            "kp_decay", {"config": f"ssn/{scenario}_sal", **length, "model.kp_decay": 0}
        )
        rows += (
            {"noise": scenario, **x} for x in where(rows_of(results, "kp_decay"), stage="final")
        )
    return rows


def draw(rows: list[Row]) -> Figure:
    layout = [[f"{score}:{scenario}" for scenario in SCENARIOS] for score in SCORES]
    figure, panels = mosaic(layout, 9, 6.5, sharex=True)
    for name, axes in panels.items():
        score, scenario = name.split(":")
        own = where(rows, noise=scenario, rule="kp")
        band(axes, own, "kp_decay", score, True, color="C0", marker="o", label="KP")
        axes.set(xscale="log", yscale="log", ylabel=SCORES[score])
        if score == "asymmetry":
            axes.set_title(f"{scenario} noise")
            continue
        (reference,) = columns(where(rows, noise=scenario, rule="sal"), score)
        axes.axhline(np.median(reference), color="C2", label="SAL")
        decays, centres, *_ = spreads(own, "kp_decay", score, True)
        axes.plot(decays[centres.argmin()], centres.min(), "o", ms=14, mfc="none", color="C3")
        axes.set_xlabel("decay λ")
        legend(axes)
    return figure
