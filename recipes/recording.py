"""How a Lightning trainer writes to a run folder."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from matplotlib.figure import Figure

from torchsal import plot
from torchsal.lightning import ExactResume, FeedbackLearning

from .runs import Row, Run


class RunLogger(Logger):
    """Sends metrics to ``run``, which only the first rank has."""

    run: Run | None = None

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return self.run.path.name if self.run else ""

    @property
    def save_dir(self) -> str | None:
        return str(self.run.path.parent) if self.run else None

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.run:
            epoch = {"epoch": int(metrics["epoch"])} if "epoch" in metrics else {}
            self.run.log({**epoch, "step": step or 0, **metrics, **epoch})

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run's config.yaml already has them."""


class Bookkeeping(ExactResume):
    """Stores the config in checkpoints, and logs the time spent.

    ``seconds/train`` counts the rules' phases but not validation; ``seconds/rule`` is their part.
    Both go on counting in a resumed run.
    """

    def __init__(self) -> None:
        self.name = ""
        self.config: dict[str, Any] = {}
        self.seconds = {"seconds/train": 0.0}
        self._started = self._rule_seconds = 0.0

    def state_dict(self) -> dict[str, Any]:
        return dict(self.seconds)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds.update(state_dict)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_save_checkpoint(trainer, pl_module, checkpoint)
        checkpoint["torchsal"].update(name=self.name, config=self.config)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._lap()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.seconds["seconds/train"] += self._lap()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._lap()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        spent = [c.rule.seconds for c in callbacks if isinstance(c, FeedbackLearning)]
        self.seconds["seconds/train"] += self._lap()
        if spent:
            earlier = self.seconds.get("seconds/rule", 0.0) - self._rule_seconds
            self.seconds["seconds/rule"], self._rule_seconds = earlier + sum(spent), sum(spent)
        pl_module.log_dict(self.seconds, sync_dist=True)
        # Reading the metrics averages them over the ranks, so every rank has to.
        shown = {**trainer.progress_bar_metrics, "seconds": self.seconds["seconds/train"]}
        if trainer.progress_bar_callback is None and trainer.is_global_zero:
            values = "".join(f", {key} {value:.4g}" for key, value in shown.items())
            print(f"epoch {trainer.current_epoch + 1}{values}", flush=True)

    def _lap(self) -> float:
        before, self._started = self._started, time.perf_counter()
        return self._started - before


def spans_decades(values: Sequence[float]) -> bool:
    """Whether these values are better shown on a logarithmic axis."""
    return len(values) > 0 and 0 < 100 * min(values) < max(values)


def training_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows of the epochs of training. The test pass logs under the epoch after the last."""
    trained = {row["epoch"] for row in rows if {"epoch", "seconds/train"} <= set(row)}
    return [row for row in rows if row.get("epoch") in trained]


def learning_curves(rows: Sequence[Row]) -> Figure | None:
    """Plot every metric against the epoch, with like metrics in one panel."""
    panels: dict[str, dict[str, tuple[list[float], list[float]]]] = {}
    for row in training_rows(rows):
        for key, value in row.items():
            group, _, name = key.partition("/")
            if group in ("epoch", "step", "seconds"):
                continue
            panel, line = (name, group) if group in ("train", "val") else (group, name or group)
            epochs, values = panels.setdefault(panel, {}).setdefault(line, ([], []))
            epochs.append(float(row["epoch"]) + 1)
            values.append(float(value))
    if not panels:
        return None
    figure = Figure(figsize=(3.8 * len(panels), 3.2), layout="constrained")
    for number, (panel, series) in enumerate(panels.items(), start=1):
        label = "angle between B and W (°)" if panel == "angle" else panel
        plot.curves(figure.add_subplot(1, len(panels), number), series, ylabel=label)
        if spans_decades([value for _, values in series.values() for value in values]):
            figure.axes[-1].set_yscale("log")
    return figure
