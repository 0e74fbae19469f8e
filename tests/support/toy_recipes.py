"""Recipes small enough to run many times. Configs name them by class path, as any other."""

import os
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule
from matplotlib.figure import Figure
from torch import nn

from torchsal import Reciprocal, Rule, convert
from torchsal_recipes.models.classifier import Classifier


class Tiny(Classifier):
    """The stored checkpoint of format 1 holds this model, so its layers must stay as they are."""

    def __init__(
        self,
        image_shape: tuple[int, int, int] = (1, 28, 28),
        width: int = 8,
        lr: float = 0.05,
        cosine_decay: bool = False,
    ):
        super().__init__(lr=lr, cosine_decay=cosine_decay)
        self.fc1 = Reciprocal(image_shape[0] * 16, width)
        self.fc2 = Reciprocal(width, width)
        self.fc3 = Reciprocal(width, 10)

    def forward(self, images):
        x = nn.functional.adaptive_avg_pool2d(images, 4).flatten(1)
        x = nn.functional.dropout(self.fc1(x).tanh(), 0.1, self.training)
        return self.fc3(self.fc2(x).tanh())


class Counter(LightningModule):
    """A recipe with no data module, optimizer, reciprocal layer or test step."""

    def __init__(self, stride: float = 1.0):
        super().__init__()
        self.automatic_optimization = False
        self.stride = stride
        self.register_buffer("total", torch.zeros(()))

    def configure_optimizers(self):
        return None

    def train_dataloader(self):
        return range(3)

    def training_step(self, batch):
        self.total += self.stride

    def on_train_epoch_end(self):
        self.log("total", self.total)

    def figures(self):
        return {"own": Figure(figsize=(1, 1))}


class Fragile(Counter):
    """Its process dies in the second epoch, as long as a file named after its stride exists."""

    def on_train_epoch_start(self):
        if self.current_epoch == 1 and Path(f"die-{self.stride:g}").exists():
            os._exit(9)


class TimesOut(Counter):
    """In its second epoch, it gets the signal that Slurm sends before the time limit, once."""

    def on_train_epoch_start(self):
        self.log("threads", torch.get_num_threads())
        if self.current_epoch == 1 and not Path("requeued").exists():
            signal.raise_signal(signal.SIGUSR2)


class Signalled(Counter):
    """It gets Slurm's signal and is then killed, in the epoch that the file ``signal`` gives."""

    def on_train_batch_start(self, batch, batch_idx):
        file = Path("signal")
        if batch_idx == 1 and file.exists() and file.read_text() == str(self.current_epoch):
            file.unlink()
            signal.raise_signal(signal.SIGUSR1)
            raise TimeoutError

    def test_dataloader(self):
        return range(1)

    def test_step(self, batch):
        self.log("test/total", self.total, batch_size=1)


class Numbers(LightningDataModule):
    """Tests a :class:`Reader` on the number in a file."""

    def __init__(self, root: str):
        super().__init__()
        self.number = float(Path(root, "number.txt").read_text())
        self.digest = f"number {self.number}"

    def train_dataloader(self):
        return range(1)

    def test_dataloader(self):
        return torch.tensor([self.number])


class Reader(Counter):
    def test_step(self, batch):
        self.log_dict({"test/loss": 0.5, "test/number": batch, "f1": 0.25}, batch_size=1)


class Named(LightningDataModule):
    classes = ("cat", "dog", "eel")

    def train_dataloader(self):
        return range(1)


class Sorter(Counter):
    def __init__(self, classes: int = 10):
        super().__init__()
        self.outputs = nn.Linear(1, classes)


class Bypassing(LightningModule):
    """From its second epoch on, errors cross a W in a product that cannot be routed."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 4), nn.Linear(4, 4)
        convert(self)

    def training_step(self, batch):
        hidden = self.first(batch)
        weight = self.second.weight
        return (torch.cdist(hidden, weight) if self.current_epoch else self.second(hidden)).sum()

    def train_dataloader(self):
        return torch.ones(1, 2, 4)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


class Scaled(Rule):
    def __init__(self, factor: float = 1.0, **options):
        super().__init__(**options)
        self.factor = factor

    def feedback(self, layers):
        return {name: self.factor * layer.weight for name, layer in layers.items()}


class SaveEachRank(Callback):
    def __init__(self, folder: str):
        self.folder = Path(folder)
        self.labels = []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.labels += batch[1].tolist()

    def on_train_end(self, trainer, pl_module):
        saved = {"model": pl_module.state_dict(), "labels": self.labels}
        torch.save(saved, self.folder / f"rank{trainer.global_rank}.pt")


class StopAfterOneEpoch(Callback):
    def on_train_epoch_end(self, trainer, pl_module):
        trainer.should_stop = True
