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
from ..options import check_holdout, checked_batch_size
from ..seeded import SeededData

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


class Sequences(SeededData):
    """A subclass sets ``features`` and ``classes``, and defines :meth:`load`."""

    features: int
    classes: int
    augmentation: Augmentation | None = None

    def __init__(self, batch_size: int, holdout: int) -> None:
        super().__init__()
        self.batch_size = checked_batch_size(batch_size)
        self.holdout = whole_number("--data.holdout", holdout, minimum=0)
        self.splits: dict[str, Samples] = {}

    def load(self) -> tuple[Samples, ...]:
        """Return the training split, the test split and, if there is one, the validation split."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.splits:
            return
        train, test, *own_validation = self.load()
        check_holdout(self.holdout, len(train.keys), "sample")
        # The files are sorted by class.
        keys = np.random.default_rng(0).permutation(train.keys)
        validation = own_validation[0] if own_validation else test
        if self.holdout:
            self.tell(f"  {self.holdout:,} of the training samples are set aside for validation.")
            validation = train._replace(keys=keys[: self.holdout])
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
