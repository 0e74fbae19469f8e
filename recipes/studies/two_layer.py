"""Align one layer's B to a fixed W with each of the spiking rules SAL, RDD and STDWI.

These are the settings of the two-layer study of Gierlich et al. (arXiv:2503.02642).
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsal import plot, progress
from torchsal.checks import whole_number
from torchsal.engine.memory import require_memory
from torchsal.metrics import LayerAlignment, alignment
from torchsal.nn import Reciprocal
from torchsal.rules import RDD, SAL, STDWI, Rule

from ..runs.folder import Run
from .options import option

PHASE_SECONDS = 10
#: Each with a phase of PHASE_SECONDS. STDWI's B keeps its own scale, as in the paper.
RULES: dict[str, Callable[[], Rule]] = {
    "sal": partial(SAL.paper, steps=10_000, updates=1, lr=0.3125),
    "rdd": partial(RDD, steps=10_000),
    "stdwi": partial(STDWI, steps=40_000, rescale=False),
}
COLORS = {"SAL": "C0", "RDD": "C2", "STDWI": "C4"}

#: For each rule and seed, the alignment at the start and after every phase.
Courses = dict[str, list[list[LayerAlignment]]]


@dataclass
class Settings:
    seconds: int = option(1000, f"the simulated time, a multiple of {PHASE_SECONDS}")
    width: int = option(50, "neurons in each of the two populations")
    seeds: int = option(5, "draws of W and B")

    def __post_init__(self) -> None:
        if whole_number("--seconds", self.seconds, minimum=PHASE_SECONDS) % PHASE_SECONDS:
            raise ValueError(
                f"--seconds must be a multiple of {PHASE_SECONDS}, but is {self.seconds}."
            )
        whole_number("--width", self.width, minimum=2)
        whole_number("--seeds", self.seeds, minimum=1)
        size = 200 * self.width**2
        require_memory(size, torch.device("cpu"), "This study", "Use a smaller --width.")


def main(run: Run, settings: Settings) -> dict[str, float]:
    times = range(0, settings.seconds + 1, PHASE_SECONDS)
    courses: Courses = {name: [] for name in RULES}
    first_layers: dict[str, Reciprocal] = {}
    jobs = [(name, seed) for seed in range(settings.seeds) for name in RULES]
    for name, seed in progress.over(jobs, f"{len(jobs)} runs"):
        layer, course = aligned_layer(name, seed, settings)
        courses[name].append(course)
        first_layers.setdefault(name, layer)
        rows = zip(times, map(dataclasses.asdict, course), strict=True)
        run.log(*({"rule": name, "seed": seed, "simulated_seconds": t, **row} for t, row in rows))
    run.save_figure("two-layer", _figure(first_layers, times, courses))

    summary = {}
    print(f"{'rule':<6}{'angle':>8}{'signs':>8}{'|B|/|W|':>9}")
    for name, seeds in courses.items():
        means = np.mean([dataclasses.astuple(course[-1]) for course in seeds], axis=0)
        mean = LayerAlignment(*means.tolist())
        summary.update({f"{name}/{key}": value for key, value in dataclasses.asdict(mean).items()})
        angle, signs, ratio = means
        print(f"{name.upper():<6}{angle:>7.1f}°{signs:>8.1%}{ratio:>9.2f}")
    return summary


def aligned_layer(
    name: str, seed: int, settings: Settings
) -> tuple[Reciprocal, list[LayerAlignment]]:
    layer = _layer(settings.width, seed)
    rule, course = RULES[name]().attach(layer), [alignment(layer)["layer"]]
    for _ in range(settings.seconds // PHASE_SECONDS):
        rule.step()
        course.append(alignment(layer)["layer"])
    return layer, course


@torch.no_grad()
def _layer(width: int, seed: int) -> Reciprocal:
    torch.manual_seed(seed)
    layer, bound = Reciprocal(width, width, bias=False), math.sqrt(3 / width)
    layer.weight.uniform_(-bound, bound)
    layer.feedback.uniform_(-bound, bound)
    return layer


def _figure(layers: dict[str, Reciprocal], times: range, courses: Courses) -> Figure:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    panels = figure.subplot_mosaic([list(layers), ["time"] * len(layers)])
    means = {}
    for name, layer in layers.items():
        label = name.upper()
        plot.layer_scatter(panels[name], layer, color=COLORS[label])
        panels[name].set_title(f"{label}, first seed")
        angles = np.array([[each.angle for each in course] for course in courses[name]])
        means[label] = (times, angles.mean(0))
        band = angles.min(0), angles.max(0)
        panels["time"].fill_between(times, *band, color=COLORS[label], alpha=0.2, linewidth=0)
    ylabel = "angle between B and W (°)"
    plot.curves(panels["time"], means, xlabel="simulated time (s)", ylabel=ylabel, colors=COLORS)
    panels["time"].set(title="Mean and range over seeds", xlim=(0, times[-1]), ylim=(0, None))
    return figure
