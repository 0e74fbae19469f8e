"""Train one deep network with BP, FA and SAL on the shipped sample of Fashion-MNIST."""

from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from torchsal import plot
from torchsal.checks import whole_number

from ..data import DATASETS
from ..models.deep import COLORS, Trial
from ..runs.files import replacing
from ..runs.folder import Run
from .options import option

RULES = {"bp": "backpropagation", "fa": "feedback alignment", "sal": "spike-based alignment"}
SHOWN_LAYER = "fc4"
CHECKPOINT_FORMAT = 1

History = list[dict[str, float]]


@dataclass
class Settings:
    epochs: int = option(10, "epochs for each rule")
    seed: int = option(0, "seed of the weights, the batches and the spikes")

    def __post_init__(self) -> None:
        whole_number("--epochs", self.epochs, minimum=1)
        whole_number("--seed", self.seed, minimum=0)


def main(run: Run, settings: Settings) -> dict[str, float]:
    data = DATASETS["sample"].load()
    print(
        f"Six hidden layers learn {len(data[0].labels):,} Fashion-MNIST images by three rules.",
        flush=True,
    )
    trials, histories = {}, {}
    for rule in RULES:
        trials[rule] = Trial(data, settings.seed, rule)
        histories[rule] = _train(run, rule, trials[rule], settings.epochs)
    picture = run.save_figure("demo", _figure(trials, histories))

    print(f"\n{'rule':<28}{'accuracy':>9}{'angle of B to W':>17}{'seconds':>9}")
    for rule, (*_, last) in histories.items():
        print(
            f"{rule.upper():<5}{RULES[rule]:<23}{last['test/accuracy']:>9.1%}"
            f"{last['angle']:>16.0f}°{last['seconds/train']:>9.1f}"
        )
    print(f"\nThe picture is {picture}")
    return {f"{rule}/{k}": v for rule, history in histories.items() for k, v in history[-1].items()}


def _train(run: Run, rule: str, trial: Trial, epochs: int) -> History:
    history = []
    with tqdm(desc=f"{rule.upper():<3}", total=epochs, unit="epoch", disable=None) as progress:
        for epoch, metrics in enumerate(trial.train(epochs)):
            history.append(metrics)
            run.log({"epoch": epoch, **{f"{rule}/{key}": value for key, value in metrics.items()}})
            progress.set_postfix_str(f"accuracy {metrics['test/accuracy']:.1%}", refresh=False)
            progress.update()
    if progress.disable:  # no terminal
        print(f"{rule.upper()} has trained.", flush=True)
    checkpoint = {
        "torchsal": {"format": CHECKPOINT_FORMAT},
        "state_dict": trial.model.state_dict(),
        "rule": trial.rule.state_dict(),
    }
    with replacing(run.path / f"{rule}.ckpt") as stream:
        torch.save(checkpoint, stream)
    return history


def _figure(trials: dict[str, Trial], histories: dict[str, History]) -> Figure:
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    panels = (
        ("test/accuracy", 100, "test accuracy (%)"),
        ("angle", 1, "mean angle between B and W (°)"),
    )
    colors = {rule.upper(): color for rule, color in COLORS.items()}
    for axes, (key, scale, label) in zip(top.subplots(1, 2), panels, strict=True):
        series = {
            rule.upper(): (range(1, len(history) + 1), [scale * row[key] for row in history])
            for rule, history in histories.items()
        }
        plot.curves(axes, series, ylabel=label, colors=colors)
    for axes, (rule, trial) in zip(bottom.subplots(1, len(trials)), trials.items(), strict=True):
        plot.layer_scatter(axes, trial.model.get_submodule(SHOWN_LAYER), color=COLORS[rule])
        axes.set_title(f"{rule.upper()}, layer {SHOWN_LAYER}")
    return figure
