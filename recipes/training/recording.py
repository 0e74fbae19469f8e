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

    def __init__(self) -> None:
        self.name = ""
        self.config: dict[str, Any] = {}
        #: The model's arguments that came from the data module, and so are not in the config.
        self.from_data: dict[str, Any] = {}
        #: Whether the run goes on under ``strict=False``, as it was begun.
        self._is_lenient = False
        self.seconds = {"seconds/train": 0.0}
        self._started = self._rule_seconds = 0.0
        #: None if the run was resumed from a checkpoint that has no count.
        self._spikes: int | None = 0
        self._rule_spikes = 0

    @property
    def totals(self) -> dict[str, float]:
        """The seconds and, under a spiking rule, its spikes."""
        return self.seconds | ({"spikes/rule": self._spikes} if self._spikes else {})

    def state_dict(self) -> dict[str, Any]:
        return self.seconds | {"spikes/rule": self._spikes}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds.update({k: x for k, x in state_dict.items() if k.startswith("seconds/")})
        self._spikes = state_dict.get("spikes/rule")

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_save_checkpoint(trainer, pl_module, checkpoint)
        checkpoint["torchsal"].update(
            name=self.name,
            config=self.config,
            config_format=CONFIG_FORMAT,
            from_data=self.from_data,
            is_lenient=self._is_lenient,
        )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_load_checkpoint(trainer, pl_module, checkpoint)
        self._is_lenient = was_lenient(checkpoint)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_lenient:
            for holder in (
                *every_layer(pl_module).values(),
                *unrouted_parameters(pl_module).values(),
            ):
                holder.is_strict = False
        self._lap()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.seconds["seconds/train"] += self._lap()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._lap()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        rules = [each.rule for each in callbacks if isinstance(each, FeedbackLearning)]
        spent, spikes = [rule.seconds for rule in rules], sum(rule.spikes for rule in rules)
        if self._spikes is not None:
            self._spikes, self._rule_spikes = self._spikes + spikes - self._rule_spikes, spikes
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
