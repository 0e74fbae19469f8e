"""A deep fully connected network and a plain training loop, for comparing rules."""

import math
import time
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn import functional

import torchsal

from ..data import Batches, Split
from ..data.batches import channel_statistics
from ..data.formats import CLASSES

LR = 0.02


def deep_network(inputs: int = 784, depth: int = 6, width: int = 128) -> nn.Sequential:
    """``depth`` hidden layers with batch norm and ReLU. The layers are named fc1, fc2 and so on."""
    modules: OrderedDict[str, nn.Module] = OrderedDict(flatten=nn.Flatten())
    for number in range(1, depth + 1):
        modules[f"fc{number}"] = torchsal.Reciprocal(inputs if number == 1 else width, width)
        modules[f"norm{number}"] = nn.BatchNorm1d(width)
        modules[f"relu{number}"] = nn.ReLU()
    modules[f"fc{depth + 1}"] = torchsal.Reciprocal(width, CLASSES)
    return nn.Sequential(modules)


class Trial:
    """One network learning by one rule. A seed fixes the start and the batches for any rule."""

    def __init__(
        self,
        data: tuple[Split, Split],
        seed: int,
        rule: str,
        substrate: torchsal.Substrate | None = None,
        **options: Any,
    ) -> None:
        self.data, self.seed = data, seed
        torch.manual_seed(seed)
        self.model = deep_network(data[0].images[0].numel())
        if substrate:
            substrate.apply(self.model)
        self.optimizer = torch.optim.SGD(self.model.parameters(), lr=LR, momentum=0.9)
        self.rule = torchsal.rules.create(rule, **options).attach(self.model, self.optimizer)
        self.statistics = channel_statistics(data[0].images)

    def train(self, epochs: int) -> Iterator[dict[str, float]]:
        """Train with cosine decay, and yield the metrics after each epoch."""
        epoch, seconds = 0, 0.0
        batches = Batches(
            self.data[0], 64, self.statistics, training=True, seed=self.seed, epoch=lambda: epoch
        )
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, epochs * len(batches))
        for epoch in range(epochs):  # noqa: B007 (the batches read it)
            started = time.perf_counter()
            self.model.train()
            for images, labels in batches:
                self.optimizer.zero_grad()
                functional.cross_entropy(self.model(images), labels).backward()
                self.optimizer.step()
                decay.step()
            seconds += time.perf_counter() - started
            yield {**self.measure(), "seconds/train": seconds, "seconds/rule": self.rule.seconds}

    @torch.no_grad()
    def measure(self) -> dict[str, float]:
        """Test accuracy, each angle, and ``angle``, their mean over the layers that send errors."""
        self.model.eval()
        test = self.data[1]
        batches = Batches(test, 1000, self.statistics)
        correct = sum(int((self.model(x).argmax(1) == labels).sum()) for x, labels in batches)
        angles = {f"angle/{k}": v.angle for k, v in torchsal.alignment(self.model).items()}
        del angles["angle/fc1"]  # No error goes back to the image, so this B is never used.
        return {
            "test/accuracy": correct / len(test.labels),
            "angle": math.fsum(angles.values()) / len(angles),
            **angles,
        }
