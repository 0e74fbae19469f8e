"""What the data modules of sequences share: splits, order and padding."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..batches import Order
from ..folders.module import LabelledData

Augmentation = Callable[[Tensor, np.random.Generator], Tensor]

# A batch is padded to its longest sample, so one that is this much longer than the median and
# than so many seconds takes far more memory and time than all the others.
_TIMES_THE_USUAL, _ALWAYS_SHORT_SECONDS = 10, 20


def longest_allowed(usual_seconds: float) -> float:
    """Return the seconds beyond which a sample counts as far longer than the rest."""
    return max(_TIMES_THE_USUAL * usual_seconds, _ALWAYS_SHORT_SECONDS)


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


class Sequences(LabelledData):
    """A subclass sets ``features`` and ``classes``, and defines :meth:`load`."""

    features: int
    classes: int
    augmentation: Augmentation | None = None

    def __init__(self, batch_size: int, holdout: int) -> None:
        super().__init__(batch_size, holdout)
        self.splits: dict[str, Samples] = {}

    def load(self) -> dict[str, Samples]:
        """Return the splits train, test and, if there is one, val."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.splits:
            return
        splits = self.load()
        train = splits["train"]
        self.check_holdout(len(train.keys), "recording")
        # The files are sorted by class.
        held_out, kept = np.split(np.random.default_rng(0).permutation(train.keys), [self.holdout])
        self.splits = {"val": splits["test"], **splits, "train": train._replace(keys=kept)}
        if self.holdout:
            self.splits["val"] = train._replace(keys=held_out)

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
