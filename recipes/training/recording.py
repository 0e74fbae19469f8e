"""How a Lightning trainer writes to a run folder."""

import time
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from torchsal.lightning import ExactResume, FeedbackLearning
from torchsal.nn.layers.finding import every_layer, unrouted_parameters

from ..migrations import CONFIG_FORMAT, was_lenient
from ..runs.folder import Run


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
    Both go on counting in a resumed run, and so do the spikes that the rules have simulated.
    """

    def __init__(self, config: dict[str, Any], from_data: dict[str, Any]) -> None:
        #: ``from_data`` has the model's arguments that came from the data, which the config lacks.
        self.about: dict[str, Any] = {"name": "", "config": config, "from_data": from_data}
        #: Whether the run goes on under ``strict=False``, as it was begun.
        self._is_lenient = False
        #: An old checkpoint has no count of spikes, and then its run gets none.
        self.totals: dict[str, Any] = {"seconds/train": 0.0, "spikes/rule": 0}
        self._before, self._started = dict(self.totals), 0.0

    def state_dict(self) -> dict[str, Any]:
        return dict(self.totals)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.totals = {"seconds/train": 0.0, "spikes/rule": None} | state_dict
        self._before = dict(self.totals)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_save_checkpoint(trainer, pl_module, checkpoint)
        checkpoint["torchsal"].update(
            self.about, config_format=CONFIG_FORMAT, is_lenient=self._is_lenient
        )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_load_checkpoint(trainer, pl_module, checkpoint)
        self._is_lenient = was_lenient(checkpoint)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_lenient:
            for holders in every_layer(pl_module), unrouted_parameters(pl_module):
                for holder in holders.values():
                    holder.is_strict = False
        self._lap()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.totals["seconds/train"] += self._lap()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._lap()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        rules = [each.rule for each in callbacks if isinstance(each, FeedbackLearning)]
        totals, before = self.totals, self._before
        totals["seconds/train"] += self._lap()
        if rules:
            totals["seconds/rule"] = before.get("seconds/rule", 0) + sum(x.seconds for x in rules)
        if before["spikes/rule"] is not None:
            totals["spikes/rule"] = before["spikes/rule"] + sum(x.spikes for x in rules)
        seconds = {key: x for key, x in totals.items() if key.startswith("seconds/")}
        pl_module.log_dict(seconds, sync_dist=True)
        # Reading the metrics averages them over the ranks, so every rank has to.
        shown = {**trainer.progress_bar_metrics, "seconds": totals["seconds/train"]}
        if trainer.progress_bar_callback is None and trainer.is_global_zero:
            values = "".join(f", {key} {value:.4g}" for key, value in shown.items())
            print(f"epoch {trainer.current_epoch + 1}{values}", flush=True)

    def _lap(self) -> float:
        before, self._started = self._started, time.perf_counter()
        return self._started - before
