"""What the recipes share whose networks learn by local rules, with no gradients."""

from typing import Any

import torch
from lightning.pytorch import LightningModule

from torchsal.lightning import FeedbackLearning
from torchsal.networks.common import LocalPlasticity

#: Sampling for more steps than this would take months.
LONGEST_SAMPLE = 10**12
#: The most steps for one pattern or cycle, which is thousands of times what the paper takes.
LONGEST_PHASE = 10**8
#: The most cycles or patterns in one epoch, all of which are listed before it starts.
LONGEST_EPOCH = 10**7


class Simulation(LightningModule):
    """A subclass defines ``train_dataloader`` and :meth:`learn`, and the steps that score it."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def learn(self, batch: Any) -> None:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        name, trainer = type(self).__name__, self.trainer
        if trainer.world_size > 1:
            raise ValueError(f"{name} runs in one process. Use `torchsal sweep` for several runs.")
        if any(isinstance(each, FeedbackLearning) for each in trainer.callbacks):  # type: ignore[attr-defined]
            raise ValueError(f"{name} has its rules built in. Set model.rule, and not rule.name.")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It moves nothing. Lightning counts progress, and max_steps, by an optimizer's steps.
        return LocalPlasticity(self.parameters(), {})

    def training_step(self, batch: Any, *_: Any) -> None:
        self.learn(batch)
        counter: Any = self.optimizers()
        counter.step()

    def val_dataloader(self) -> range:
        return range(1)

    def test_dataloader(self) -> range:
        return range(1)

    def record(self, metrics: dict[str, float], shown: bool = False) -> None:
        self.log_dict(metrics, prog_bar=shown, batch_size=1)
