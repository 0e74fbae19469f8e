"""Figure 11: where SAL settles under three PSPs. Dots are simulated, with PSPs that add up."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from torchsal import theory
from torchsal.neuron import PSP

from ..studies.psp_shapes import PAIRS, REACH, TITLES, shapes_of, simulated_attractors
from .panels import W12, W21, columns, diagonal, legend, mosaic, where
from .work import Row, Work

TAU_REF, TIMED = 10, [(0.0, 0.0), (-1.0, 1.0), (1.0, -1.0)]


def measure(work: Work) -> list[Row]:
    return [
        {"psp": name, **row}
        for name, psp in shapes_of(TAU_REF).items()
        for row in work.part(f"the {name} PSP", partial(_rows, psp, work))
    ]


def _rows(psp: PSP, work: Work) -> Iterator[Row]:
    for lag, value in enumerate(np.pad(psp.values(TAU_REF).numpy(), (1, 30))[:30].tolist()):
        yield {"panel": "a", "lag": lag, "value": value}
    for b1, b2 in TIMED:
        lags, p = theory.stdd(1, 1, b1, b2, tau_ref=TAU_REF, psp=psp, max_lag=3 * TAU_REF)
        for lag, value in zip(lags.tolist(), p.tolist(), strict=True):
            if lag:
                yield {"panel": "b", "b1": b1, "b2": b2, "lag": lag, "value": value}
    for b1, b2, w21, exact, simulated in simulated_attractors(psp, TAU_REF, work.pick(60, 30)):
        yield {"panel": "c", "b1": b1, "b2": b2, "w21": w21, "w12": exact, "simulated": simulated}
    for b1, b2 in product(np.linspace(-1, 1, work.pick(9, 5)).tolist(), repeat=2):
        value = theory.mean_deviation(b1, b2, reach=REACH, tau_ref=TAU_REF, psp=psp)
        yield {"panel": "d", "b1": b1, "b2": b2, "value": value}


def draw(rows: list[Row]) -> Figure:
    layout = [[letter, f"{letter}:short", f"{letter}:long"] for letter in "abcd"]
    figure, panels = mosaic(layout, 10, 11, height_ratios=(1, 1.4, 2.4, 2.4))
    for name, title in TITLES.items():
        shape, timing, plane, heat = (panels.get(f"{x}:{name}", panels[x]) for x in "abcd")
        own = where(rows, psp=name)
        shape.step(*columns(where(own, panel="a"), "lag", "value"), where="mid", color="0.15")
        shape.set(title=title, xlabel="steps after the spike", ylabel="κ")
        b1, b2, values = columns(where(own, panel="d"), "b1", "b2", "value")
        percent = 100 * values.reshape(len(set(b1)), -1)
        mesh = heat.pcolormesh(
            np.unique(b2), np.unique(b1), percent, vmin=0, vmax=max(percent.max(), 1), cmap="Greys"
        )
        figure.colorbar(mesh, ax=heat, label="deviation (%)", location="bottom")
        heat.set(xlabel="$b_2$", ylabel="$b_1$")
        diagonal(plane)
        for number, (first, second) in enumerate(PAIRS):
            chosen, color = where(own, b1=first, b2=second), f"C{number}"
            w21, exact, simulated = columns(where(chosen, panel="c"), "w21", "w12", "simulated")
            plane.plot(w21, exact, color=color, linewidth=1)
            plane.plot(w21, simulated, ".", color=color)
            heat.plot(second, first, "s", color=color, markeredgecolor="white")
            if timed := where(chosen, panel="b"):
                timing.plot(
                    *columns(timed, "lag", "value"), color=color, label=f"{first}, {second}"
                )
        plane.plot(1, 1, "o", ms=12, mfc="none", color="C3")
        plane.set(xlabel=W21, ylabel=f"{W12} at rest", ylim=(-2.5, 2.5))
        timing.set(xlabel="lag $t_1 - t_2$ (steps)", ylabel="probability")
    panels["c"].set_title("lines: exact; dots: simulated", fontsize="small")
    legend(panels["b"], title="$b_1$, $b_2$")
    return figure
