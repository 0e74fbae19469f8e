"""What the data modules of sequences share: splits, order and padding."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchsal.checks import whole_number

from ..batches import Order
from ..seeded import SeededData

Augmentation = Callable[[Tensor, np.random.Generator], Tensor]


class Samples(NamedTuple):
    """``read`` gives the ``(time, features)`` and the label of each of ``keys``."""

    read: Callable[[int], tuple[Tensor, int]]
    keys: np.ndarray


@dataclass
class PaddedBatches:
    """Iterates over ``((sequences, lengths), labels)``, with time first in the sequences."""

    samples: Samples
    order: Order
    augment: Augmentation | None = None

    def __len__(self) -> int:
        return len(self.order)

    def __iter__(self) -> Iterator[tuple[tuple[Tensor, Tensor], Tensor]]:
        generator = self.order.own_generator()
        for indices in self.order:
            keys = self.samples.keys[indices.numpy()].tolist()
            read, labels = zip(*map(self.samples.read, keys), strict=True)
            sequences = [self.augment(each, generator) if self.augment else each for each in read]
            lengths = torch.tensor([len(each) for each in sequences])
            yield (pad_sequence(sequences), lengths), torch.tensor(labels)


class Sequences(SeededData):
    """A subclass sets ``features`` and ``classes``, and defines :meth:`load`."""

    features: int
    classes: int
    augmentation: Augmentation | None = None

    def __init__(self, batch_size: int, holdout: int) -> None:
        super().__init__()
        self.batch_size = whole_number("batch_size", batch_size, minimum=2)
        self.holdout = whole_number("holdout", holdout, minimum=0)
        self.splits: dict[str, Samples] = {}

    def load(self) -> tuple[Samples, Samples]:
        """The training split and the test split."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.splits:
            return
        train, test = self.load()
        if len(train.keys) - self.holdout < 2:
            raise ValueError(
                f"holdout={self.holdout} leaves too few of the {len(train.keys)} training samples."
            )
        # The files are sorted by class.
        keys = np.random.default_rng(0).permutation(train.keys)
        validation = train._replace(keys=keys[: self.holdout]) if self.holdout else test
        self.splits = {
            "train": train._replace(keys=keys[self.holdout :]),
            "val": validation,
            "test": test,
        }

    def train_dataloader(self) -> PaddedBatches:
        return self._batches("train")

    def val_dataloader(self) -> PaddedBatches:
        return self._batches("val")

    def test_dataloader(self) -> PaddedBatches:
        return self._batches("test")

    def _batches(self, split: str) -> PaddedBatches:
        samples, training = self.splits[split], split == "train"
        order = Order(
            len(samples.keys), self.batch_size, training, self.seed, self.epoch, *self.place
        )
        return PaddedBatches(samples, order, self.augmentation if training else None)
