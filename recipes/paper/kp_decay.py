"""Figure 15: KP's decay trades the symmetry of a sampling network against its fit."""

import numpy as np
from matplotlib.figure import Figure

from .noise_scan import SCORES, rows_of, shortened
from .panels import band, columns, grouped, legend, mosaic, spreads, where
from .work import Row, Work

#: Each scenario's levels of noise, and its cycles in a shortened epoch.
SCENARIOS = {"synaptic": ([0.4, 0.8], 1000), "plasticity": ([0.02, 0.05], 3000)}


def measure(work: Work) -> list[Row]:
    rows: list[Row] = []
    for scenario, (levels, cycles) in SCENARIOS.items():
        noise = f"{scenario}_noise"
        both = {f"model.{noise}": levels, **work.pick({}, shortened(cycles, targets=1))}
        decays = work.pick({}, {"model.kp_decay": [1e-6, 1e-5, 4e-5, 1e-4, 1e-3]})
        results = work.sweep("kp_decay", {"config": f"ssn/{scenario}_kp", **both, **decays})
        results += work.sweep(
            "kp_decay", {"config": f"ssn/{scenario}_sal", **both, "model.kp_decay": 0}
        )
        for row in where(rows_of(results, "kp_decay", noise), stage="final"):
            rows.append({"noise": scenario, "level": row.pop(noise), **row})
    return rows


def draw(rows: list[Row]) -> Figure:
    layout = [[f"{score}:{scenario}" for scenario in SCENARIOS] for score in SCORES]
    figure, panels = mosaic(layout, 9, 6.5, sharex=True)
    for scenario in SCENARIOS:
        symmetry, fit = (panels[f"{score}:{scenario}"] for score in SCORES)
        levels = grouped(where(rows, noise=scenario), "level")
        for number, (level, own) in enumerate(levels.items()):
            kp, color = where(own, rule="kp"), f"C{number}"
            style = {"color": color, "marker": "o", "label": f"σ = {level:g}"}
            for axes, (score, label) in zip((symmetry, fit), SCORES.items(), strict=True):
                axes.set(xscale="log", yscale="log", ylabel=label)
                band(axes, kp, "kp_decay", score, True, **style)
            (reference,) = columns(where(own, rule="sal"), "dkl")
            fit.axhline(np.median(reference), color=color, linestyle="--")
            decays, centres, *_ = spreads(kp, "kp_decay", "dkl", True)
            fit.plot(decays[centres.argmin()], centres.min(), "o", ms=14, mfc="none", c="C3")
        symmetry.set_title(f"{scenario} noise")
        legend(symmetry)
        fit.set_xlabel("decay λ")
        fit.set_title("dashed: SAL; circled: KP's best", fontsize="small")
    return figure
