"""Find exactly where SAL settles under a rectangular, a short and a long alpha PSP.

The deviation is the mean of |W₂₁ − W₁₂| / |W₂₁ + W₁₂| along the attractor, for weights within ±1.5.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsal import AlphaPSP, RectPSP, progress, theory
from torchsal.checks import whole_number
from torchsal.neuron import PSP

from ..runs.folder import Run
from .options import option
from .small_networks import weight_course

REACH = 1.5
#: The biases and weights at which the attractor is simulated too.
PAIRS, WEIGHTS = list(product((-1, 0, 1), repeat=2)), (-1.35, -0.9, -0.45, 0.45, 0.9, 1.35)
UPDATE_STEPS, LR = 40_000, 3.0
TITLES = {
    "rect": "rectangle",
    "short": r"alpha, $τ_{syn}$ = τ/3",
    "long": r"alpha, $τ_{syn}$ = τ/2",
}


@dataclass
class Settings:
    tau_ref: int = option(10, "the refractory time")
    biases: int = option(9, "values of each bias, from −1 to 1")
    updates: int = option(60, f"of {UPDATE_STEPS:,} steps each, for the simulated attractors")

    def __post_init__(self) -> None:
        whole_number("--tau-ref", self.tau_ref, minimum=2)
        whole_number("--updates", self.updates, minimum=1)
        whole_number("--biases", self.biases, 2, 1000)


def main(run: Run, settings: Settings) -> dict[str, float]:
    tau, biases = settings.tau_ref, np.linspace(-1, 1, settings.biases).tolist()
    shapes = shapes_of(tau)
    figure = Figure(figsize=(9.5, 8), layout="constrained")
    columns = figure.subplots(3, len(shapes), height_ratios=(1, 2, 2), sharey="row").T
    summary = {}
    print("PSP     mean deviation  largest  signs   at 9 pairs of biases: exact  simulated")
    for (name, psp), (shape, curves, heat) in zip(shapes.items(), columns, strict=True):
        pairs = list(product(biases, biases))
        values = [
            theory.mean_deviation(b1, b2, reach=REACH, tau_ref=tau, psp=psp)
            for b1, b2 in progress.over(pairs, f"the {name} PSP")
        ]
        rows = zip(pairs, values, strict=True)
        run.log(*({"psp": name, "b1": b1, "b2": b2, "deviation": d} for (b1, b2), d in rows))
        _shape(shape, psp, tau, TITLES[name])
        signs = _attractors(curves, psp, tau)
        _heat(heat, biases, 100 * np.reshape(values, (len(biases), -1)))
        mean, largest = float(np.mean(values)), max(values)
        summary[f"{name}/mean_deviation"], summary[f"{name}/max_deviation"] = mean, largest
        summary[f"{name}/sign_agreement"] = signs
        _, _, w21, *rests = np.transpose(simulated_attractors(psp, tau, settings.updates))
        exact, simulated = (float(np.abs((w21 - w12) / (w21 + w12)).mean()) for w12 in rests)
        summary[f"{name}/exact_deviation"], summary[f"{name}/simulated_deviation"] = (
            exact,
            simulated,
        )
        summary[f"{name}/simulated_sign_agreement"] = float((rests[1] * w21 > 0).mean())
        print(f"{name:<7}{mean:>15.1%}{largest:>9.1%}{signs:>7.0%}{exact:>30.1%}{simulated:>11.1%}")
    for axes, label in zip(columns[0], ("κ", "$W_{12}$ at rest", "$b_1$"), strict=True):
        axes.set_ylabel(label)
    columns[0][1].legend(title="$b_1$, $b_2$", frameon=False, fontsize="small")
    run.save_figure("psp-shapes", figure)
    return summary


def shapes_of(tau: int) -> dict[str, PSP]:
    return {"rect": RectPSP(), "short": AlphaPSP(tau / 3), "long": AlphaPSP(tau / 2)}


def simulated_attractors(psp: PSP, tau: int, updates: int) -> list[list[float]]:
    """Rows of b₁, b₂, W₂₁, and W₁₂ at rest: in the chain, and in neurons whose PSPs add up."""
    points = [(b1, b2, w21) for b1, b2 in PAIRS for w21 in WEIGHTS]
    table = torch.tensor(points)
    course = weight_course(
        table[:, 2, None, None] * (1 - torch.eye(2)),
        table[:, :2],
        torch.tensor([[0, LR], [0, 0]]),
        tau_ref=tau,
        updates=updates,
        steps=UPDATE_STEPS,
        seed=0,
        psp=psp,
    )
    rests = course[len(course) // 2 :, :, 0, 1].mean(0).tolist()
    return [
        [b1, b2, w21, theory.attractor(w21, b1, b2, tau_ref=tau, psp=psp), rest]
        for (b1, b2, w21), rest in zip(points, rests, strict=True)
    ]


def _shape(axes: Axes, psp: PSP, tau: int, title: str) -> None:
    values = np.pad(psp.values(tau).numpy(), (1, 3 * tau))[: 3 * tau]
    axes.plot(values, drawstyle="steps-mid", color="0.15")
    axes.set(title=title, xlabel="steps after the spike")


def _attractors(axes: Axes, psp: PSP, tau: int) -> float:
    """Draw the attractor at the extremes of the biases. Returns the share of matching signs."""
    w21, agreements = np.linspace(-REACH, REACH, 16), []
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    for b1, b2 in (-1, 1), (-0.5, 0.5), (0, 0), (0.5, -0.5), (1, -1):
        w12 = np.array([theory.attractor(w, b1, b2, tau_ref=tau, psp=psp) for w in w21])
        axes.plot(w21, w12, label=f"{b1:g}, {b2:g}", linewidth=1.2)
        agreements.append(w12 * w21 > 0)
    axes.set(xlabel="$W_{21}$", xlim=(-REACH, REACH), ylim=(-REACH, REACH))
    return float(np.mean(agreements))


def _heat(axes: Axes, biases: list[float], percent: np.ndarray) -> None:
    mesh = axes.pcolormesh(
        biases, biases, percent, vmin=0, vmax=max(percent.max(), 1), cmap="magma_r"
    )
    axes.figure.colorbar(mesh, ax=axes, label="deviation (%)", location="bottom")
    axes.set(xlabel="$b_2$")
