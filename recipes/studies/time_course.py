"""Run the paper's SAL on SymmNet's fully connected layers, with W fixed, at several learning rates.

A high rate aligns B sooner, and a low one more closely. The paper trains for 200 epochs at 0.4.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsal import plot, progress
from torchsal.checks import positive, whole_number
from torchsal.engine.memory import require_memory
from torchsal.metrics import alignment
from torchsal.nn import Reciprocal
from torchsal.rules import SAL

from ..runs.folder import Run
from .options import option

EPOCH_SECONDS = 320


@dataclass
class Settings:
    lrs: Sequence[float] = option((0.2, 0.4, 0.8, 1.6), "SAL's learning rates")
    epochs: int = option(25, f"phases of {EPOCH_SECONDS} simulated seconds; the paper has 200")
    widths: Sequence[int] = option((1600, 384, 192, 10), "the populations, from the bottom up")
    seed: int = option(0, "the seed of weights and spikes")

    def __post_init__(self) -> None:
        self.lrs = sorted({positive("--lrs", each) for each in self.lrs})
        whole_number("--epochs", self.epochs, minimum=1)
        whole_number("--seed", self.seed, minimum=0)
        self.widths = [whole_number("--widths", each, minimum=1) for each in self.widths]
        if len(self.widths) < 2:
            raise ValueError(f"--widths needs two or more populations, but is {self.widths}.")
        size = 64 * sum(n_in * n_out for n_in, n_out in pairwise(self.widths))
        require_memory(size, torch.device("cpu"), "This study", "Use smaller --widths.")


def main(run: Run, settings: Settings) -> dict[str, float]:
    rows, finals = [], {}
    for lr in progress.over(settings.lrs, f"{len(settings.lrs)} learning rates"):
        for row in angle_course(lr, settings):
            run.log(row)
            rows.append(row)
        finals[lr] = {key: value for key, value in rows[-1].items() if key.startswith("angle/")}
    run.save_figure("time-course", figure_of(rows, settings.widths))

    print(f"{'lr':<6}", *(f"{key.removeprefix('angle/'):>7}" for key in finals[lr]))
    for lr, angles in finals.items():
        print(f"{lr:<6g}", *(f"{angle:>6.1f}°" for angle in angles.values()))
    return {f"sal/{lr:g}/{key}": x for lr, angles in finals.items() for key, x in angles.items()}


def angle_course(lr: float, settings: Settings) -> Iterator[dict[str, float]]:
    """Each layer's angle at the start and after every phase."""
    torch.manual_seed(settings.seed)
    layers = {
        f"fc{number}": Reciprocal(*shape, bias=False)
        for number, shape in enumerate(pairwise(settings.widths), start=1)
    }
    rule = SAL.paper(lr=lr, steps=1000 * EPOCH_SECONDS).attach(layers)
    for phases in progress.over(range(settings.epochs + 1), "phases"):
        if phases:
            rule.step()
        angles = {f"angle/{name}": entry.angle for name, entry in alignment(layers).items()}
        yield {"lr": lr, "simulated_seconds": phases * EPOCH_SECONDS, **angles}


def figure_of(rows: Sequence[dict[str, float]], widths: Sequence[int]) -> Figure:
    figure = Figure(figsize=(3.4 * len(widths) - 2.8, 3.9), layout="constrained")
    panels = figure.subplots(1, len(widths) - 1, sharey=True, squeeze=False)[0]
    times, lrs = (sorted({row[key] for row in rows}) for key in ("simulated_seconds", "lr"))
    for number, (axes, (n_in, n_out)) in enumerate(zip(panels, pairwise(widths), strict=True)):
        name = f"fc{number + 1}"
        series = {
            f"η = {lr:g}": (times, [row[f"angle/{name}"] for row in rows if row["lr"] == lr])
            for lr in lrs
        }
        plot.curves(axes, series, xlabel="simulated time (s)")
        axes.set(title=f"{name}: {n_in} → {n_out}", xlim=(0, times[-1]))
        axes.locator_params("x", nbins=4)
        epochs = axes.secondary_xaxis(
            "top", functions=(lambda time: time / EPOCH_SECONDS, lambda n: n * EPOCH_SECONDS)
        )
        epochs.set_xlabel("epochs")
        epochs.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panels[0].set(ylabel="angle between B and W (°)", ylim=(0, None))
    return figure
