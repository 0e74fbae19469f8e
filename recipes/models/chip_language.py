"""A small transformer that learns a text on a chip, and a plain loop for comparing rules."""

from collections.abc import Iterator
from statistics import fmean

import torch
from torch import Tensor
from torch.nn import functional

import torchsal
from torchsal.nn.layers.finding import Layers

from ..data.text import Text
from .language import Transformer

CONTEXT, _WIDTH, _LR = 32, 64, 5e-3
#: The batches of 16 excerpts between two measurements.
EPOCH_BATCHES = 125


class PerfectAlignment(torchsal.Rule):
    """Makes the effective B equal to the effective W after each step.

    It reads the hardware's factors, which no chip can. So it is a bound, and no rule to train with.
    """

    cannot_honour = ("bits",)

    def feedback(self, layers: Layers) -> dict[str, Tensor]:
        return {
            name: x.effective_weight() / (x.placement.factors("backward") if x.placement else 1)
            for name, x in layers.items()
        }


class LanguageTrial:
    """One transformer learning by one rule. A seed fixes the start and the batches for any rule."""

    def __init__(self, text: Text, seed: int, substrate: torchsal.Substrate, epochs: int) -> None:
        self.text, self._steps = text, epochs * EPOCH_BATCHES
        torch.manual_seed(seed)
        text.seed, text.batches = seed, self._steps
        self._batches = iter(list(text.train_dataloader()))
        self.model = substrate.apply(Transformer(text.vocabulary, CONTEXT, _WIDTH, lr=_LR))
        self.optimizer = self.model.configure_optimizers()
        self._schedule = torch.optim.lr_scheduler.LambdaLR(
            self.optimizer, lambda step: self.model.schedule(step / self._steps)
        )

    def step(self) -> None:
        """Train on the next batch."""
        self.optimizer.zero_grad()
        functional.cross_entropy(*self.model.predictions(next(self._batches))).backward()
        self.optimizer.step()
        self._schedule.step()

    def train(self, rule: torchsal.Rule) -> Iterator[dict[str, float]]:
        """Yield the mean angle of the layers in each epoch, and with the last one the loss."""
        rule.attach(self.model, self.optimizer)
        for done in range(1, self._steps + 1):
            self.step()
            if not done % EPOCH_BATCHES:
                angle = fmean(each.angle for each in torchsal.alignment(self.model).values())
                yield {"angle": angle} | ({"val/loss": self._loss()} if done == self._steps else {})

    @torch.no_grad()
    def _loss(self) -> float:
        total = characters = 0.0
        for batch in self.text.val_dataloader():
            logits, wanted = self.model.predictions(batch)
            total += float(functional.cross_entropy(logits, wanted, reduction="sum"))
            characters += len(wanted)
        return total / characters
