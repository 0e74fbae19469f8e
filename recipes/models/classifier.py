"""What the classifiers share: the loss, the metrics and SGD."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn import functional
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassAccuracy

from torchsal.checks import in_range, positive

from ..data.formats import CLASSES

Batch = tuple[Tensor, Tensor]


class Classifier(LightningModule):
    """Trains whatever a subclass's ``forward`` maps from its input to (batch, classes) logits.

    Logs ``loss`` and ``accuracy`` under ``train/``, ``val/`` and ``test/``, once an epoch.
    """

    changeable_on_resume: tuple[str, ...] = ("lr", "momentum", "cosine_decay")

    def __init__(
        self,
        lr: float = 0.01,
        momentum: float = 0.9,
        cosine_decay: bool = False,
        classes: int = CLASSES,
    ):
        super().__init__()
        self.lr = positive("lr", lr)
        self.momentum = in_range("momentum", momentum, 0, 1)
        self.cosine_decay = cosine_decay
        self.metrics = torch.nn.ModuleDict()
        for stage in ("train", "val", "test"):
            self.metrics[f"{stage}/loss"] = MeanMetric(nan_strategy="disable")
            self.metrics[f"{stage}/accuracy"] = MulticlassAccuracy(
                classes, average="micro", validate_args=False
            )

    def predictions(self, batch: Batch) -> Batch:
        """The logits, with a row for each label, and the labels."""
        return self(batch[0]), batch[1]

    def loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(logits, labels)

    def schedule(self, progress: float) -> float:
        """The factor on the learning rate under ``cosine_decay``, as progress goes from 0 to 1."""
        return (1 + math.cos(math.pi * progress)) / 2

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=self.lr, momentum=self.momentum)

    def on_train_start(self) -> None:
        if self.cosine_decay and self.trainer.max_epochs == self.trainer.max_steps == -1:
            raise ValueError("cosine_decay needs an end: set trainer.max_epochs or max_steps.")

    def learning_rate(self, batch_idx: int) -> float:
        """The rate for this batch of the present epoch."""
        if not self.cosine_decay:
            return self.lr
        return self.lr * self.schedule(training_progress(self.trainer, batch_idx))

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # A scheduler would bring its old settings back from a checkpoint; this has no state.
        lr = self.learning_rate(batch_idx)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = lr
            if "momentum" in group:
                group["momentum"] = self.momentum

    def training_step(self, batch: Batch, *_: Any) -> Tensor:
        return self._step("train", batch)

    def validation_step(self, batch: Batch, *_: Any) -> None:
        self._step("val", batch)

    def test_step(self, batch: Batch, *_: Any) -> None:
        self._step("test", batch)

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")

    def on_validation_epoch_end(self) -> None:
        self._log_epoch("val")

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def _step(self, stage: str, batch: Batch) -> Tensor:
        logits, labels = self.predictions(batch)
        loss = self.loss(logits, labels)
        metrics: Any = self.metrics
        metrics[f"{stage}/loss"].update(loss.detach(), len(labels))
        metrics[f"{stage}/accuracy"].update(logits.argmax(1), labels)
        return loss

    def _log_epoch(self, stage: str) -> None:
        for name in (f"{stage}/loss", f"{stage}/accuracy"):
            metric: Any = self.metrics[name]
            if metric.update_called:
                self.log(name, metric.compute(), prog_bar=name == "val/accuracy", sync_dist=True)
            metric.reset()


def training_progress(trainer: Trainer, batch_idx: int) -> float:
    """Return the share of the training that is done, by whichever limit comes first."""
    epochs = trainer.current_epoch + batch_idx / trainer.num_training_batches
    limits = ((epochs, trainer.max_epochs), (trainer.global_step, trainer.max_steps))
    return max(done / limit for done, limit in limits if limit and limit > 0)
