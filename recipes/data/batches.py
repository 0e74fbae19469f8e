"""Shuffling, augmentation and scaling of whole batches, with no worker processes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .formats import Split


def channel_statistics(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and spread of each channel of images, both (channels, 1, 1)."""
    if images.is_floating_point():
        spread, mean = torch.std_mean(images, (0, 2, 3), correction=0)
        return mean.view(-1, 1, 1), spread.where(spread > 0, 1).view(-1, 1, 1)
    counts = torch.stack([plane.flatten().bincount(minlength=256) for plane in images.unbind(1)])
    shares = counts.double() / counts.sum(1, keepdim=True)
    levels = torch.arange(256, dtype=torch.float64)
    mean = shares @ levels
    spread = (shares * (levels - mean[:, None]) ** 2).sum(1).sqrt().clamp(min=1)
    return mean.float().view(-1, 1, 1), spread.float().view(-1, 1, 1)


@dataclass
class Order:
    """Iterates over the indices of each batch.

    They depend on ``seed`` and ``epoch()`` alone, so a resumed run sees the same batches as one
    that never stopped. Each of ``ranks`` processes gets its own part, in as many batches.
    """

    count: int
    batch_size: int
    training: bool
    seed: int
    epoch: Callable[[], int]
    rank: int
    ranks: int

    def __len__(self) -> int:
        share = self.count // self.ranks
        # Batch norm cannot train on a last batch of one sample.
        if self.training and share % self.batch_size == 1:
            share -= 1
        return math.ceil(share / self.batch_size)

    def __iter__(self) -> Iterator[Tensor]:
        if not self.training:
            return iter(torch.arange(self.rank, self.count, self.ranks).tensor_split(len(self)))
        order = torch.from_numpy(self._generator(0).permutation(self.count))
        mine = order[: self.count - self.count % self.ranks][self.rank :: self.ranks]
        return iter(mine.split(self.batch_size)[: len(self)])

    def own_generator(self) -> np.random.Generator:
        """For this rank's augmentation in this epoch."""
        return self._generator(1 + self.rank)

    def _generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.epoch(), stream])


@dataclass
class Batches:
    """Iterates over ``(images, labels)``: floats (batch, channels, height, width), and (batch,)."""

    split: Split
    batch_size: int
    statistics: tuple[Tensor, Tensor]
    training: bool = False
    flip: bool = False
    crop_padding: int = 0
    seed: int = 0
    epoch: Callable[[], int] = lambda: 0
    rank: int = 0
    ranks: int = 1

    def __len__(self) -> int:
        return len(self._order())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        batches = self._order()
        generator = batches.own_generator()
        mean, spread = self.statistics
        for indices in batches:
            images = self.split.images.index_select(0, indices)
            if self.crop_padding:
                images = _random_crop(images, self.crop_padding, generator)
            if self.flip:
                flipped = torch.from_numpy(generator.random((len(images), 1, 1, 1)) < 0.5)
                images = torch.where(flipped, images.flip(-1), images)
            yield images.float().sub_(mean).div_(spread), self.split.labels[indices]

    def _order(self) -> Order:
        chance = self.training, self.seed, self.epoch
        return Order(len(self.split.labels), self.batch_size, *chance, self.rank, self.ranks)


def _random_crop(images: Tensor, padding: int, generator: np.random.Generator) -> Tensor:
    count, _, height, width = images.shape
    windows = functional.pad(images, [padding] * 4).unfold(2, height, 1).unfold(3, width, 1)
    top, left = torch.from_numpy(generator.integers(2 * padding + 1, size=(2, count)))
    return windows[torch.arange(count), :, top, left]
