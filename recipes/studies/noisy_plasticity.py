"""Train a deep network with KP and with SAL while their plasticity varies between synapses.

Each feedback synapse's updates are scaled by a fixed factor, of mean 1 and the given spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from matplotlib.figure import Figure

from torchsal import plot, progress
from torchsal.checks import in_range, whole_number

from ..data import find_dataset
from ..models.deep import COLORS, Trial
from ..runs.folder import Run
from .options import option

REFERENCES = ("bp", "fa")
LEARNERS = ("kp", "sal")

#: For each rule and variation, the final metrics of every seed.
Results = dict[tuple[str, float | None], list[dict[str, float]]]


@dataclass
class Settings:
    variations: Sequence[float] = option((0.0, 0.25, 0.5, 1.0, 2.0), "the factor's spreads")
    epochs: int = option(8, "epochs of each training")
    seeds: int = option(2, "trainings for each point")
    kp_decay: float = option(1e-4, "the share by which KP shrinks W and B in a step")
    dataset: str | None = option(None, "a data set (sample; with --root, fashion-mnist)")
    root: str | None = option(None, "the folder of the data set")

    def __post_init__(self) -> None:
        self.variations = sorted({in_range("--variations", each, 0) for each in self.variations})
        whole_number("--epochs", self.epochs, minimum=1)
        whole_number("--seeds", self.seeds, minimum=1)
        in_range("--kp-decay", self.kp_decay, 0, 1)
        self.dataset = self.dataset or ("fashion-mnist" if self.root else "sample")


def main(run: Run, settings: Settings) -> dict[str, float]:
    data = find_dataset(str(settings.dataset)).load(settings.root)
    results: Results = {(rule, None): [] for rule in REFERENCES}
    results.update({(rule, each): [] for rule in LEARNERS for each in settings.variations})
    jobs = [(*point, seed) for seed in range(settings.seeds) for point in results]
    for rule, variation, seed in progress.over(jobs, f"{len(jobs)} trainings"):
        varied = {} if variation is None else {"variation": variation}
        decay = {"decay": settings.kp_decay} if rule == "kp" else {}
        trial = Trial(data, seed, rule, None, **varied, **decay)
        for epoch, metrics in enumerate(trial.train(settings.epochs)):
            run.log({"rule": rule, **varied, "seed": seed, "epoch": epoch, **metrics})
        results[rule, variation].append(metrics)
    run.save_figure("noisy-plasticity", _figure(results, settings.variations))

    summary = {}
    print(f"{'rule':<5}{'variation':>10}{'accuracy':>10}{'angle':>8}")
    for (rule, variation), finals in results.items():
        accuracy, angle = (fmean(f[key] for f in finals) for key in ("test/accuracy", "angle"))
        shown = "" if variation is None else f"{variation:g}"
        prefix = f"{rule}/{shown}".rstrip("/")
        summary.update({f"{prefix}/test/accuracy": accuracy, f"{prefix}/angle": angle})
        print(f"{rule.upper():<5}{shown:>10}{accuracy:>10.1%}{angle:>7.0f}°")
    return summary


def _figure(results: Results, variations: Sequence[float]) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    figure.suptitle("Uneven plasticity in six hidden layers (mean and range over seeds)")
    panels = (
        ("test/accuracy", 100, "test accuracy (%)"),
        ("angle", 1, "mean angle between B and W (°)"),
    )
    colors = {rule.upper(): color for rule, color in COLORS.items()}
    for axes, (key, scale, label) in zip(figure.subplots(1, 2), panels, strict=True):
        values = {point: [scale * f[key] for f in finals] for point, finals in results.items()}
        for rule in REFERENCES:
            level = values[rule, None]
            axes.axhline(fmean(level), color=COLORS[rule], linestyle="--", label=rule.upper())
            axes.axhspan(min(level), max(level), color=COLORS[rule], alpha=0.1, linewidth=0)
        means = {}
        for rule in LEARNERS:
            points = [values[rule, variation] for variation in variations]
            means[rule.upper()] = (variations, [fmean(point) for point in points])
            low, high = [min(point) for point in points], [max(point) for point in points]
            axes.fill_between(variations, low, high, color=COLORS[rule], alpha=0.2, linewidth=0)
        axes.use_sticky_edges = False
        xlabel = "spread of the plasticity factor"
        plot.curves(axes, means, xlabel=xlabel, ylabel=label, colors=colors)
    return figure
