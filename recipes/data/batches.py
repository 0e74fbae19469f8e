"""The order of an epoch, and the augmentation and scaling of whole batches of images."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.v2.functional import resize

from .formats import Split
from .image_files import ImageFiles

# Images whose statistics are summed together, as doubles.
_CHUNK = 32


def channel_statistics(images: Tensor | Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the mean and deviation of each channel of images or batches, both (channels, 1, 1)."""
    batches = [images] if isinstance(images, Tensor) else images
    count, sums = 0, torch.zeros((), dtype=torch.float64)
    for chunk in (each for batch in batches for each in batch.split(_CHUNK)):
        values = chunk.transpose(0, 1).flatten(1).double()
        sums = sums + torch.stack([values.sum(1), values.square().sum(1)])
        count += values.shape[1]
    mean, square = (sums / count)[..., None, None]
    # Against a channel that is constant, but for rounding.
    deviation = (square - mean**2).clamp(min=0).sqrt()
    return mean.float(), deviation.where(deviation > 1e-4, 1).float()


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
    """Iterates over ``(images, labels)``: floats (batch, channels, height, width), and (batch,).

    Grey images get as many channels as ``statistics`` has. ``size`` scales them to that side.
    """

    split: Split | ImageFiles
    batch_size: int
    statistics: tuple[Tensor, Tensor]
    training: bool = False
    flip: bool = False
    crop_padding: int = 0
    seed: int = 0
    epoch: Callable[[], int] = lambda: 0
    rank: int = 0
    ranks: int = 1
    size: int | None = None

    def __len__(self) -> int:
        return len(self._order())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        order = self._order()
        batches, generator = list(order), order.own_generator()
        mean, deviation = self.statistics
        for indices, images in zip(batches, self._images(batches, generator), strict=True):
            if self.crop_padding:
                images = _random_crop(images, self.crop_padding, generator)
            if self.flip:
                flipped = torch.from_numpy(generator.random(len(images)) < 0.5)
                images[flipped] = images[flipped].flip(-1)
            images = resize(images.float(), [self.size] * 2) if self.size else images.float()
            yield (images - mean).div_(deviation), self.split.labels[indices]

    def _images(self, batches: Sequence[Tensor], chance: np.random.Generator) -> Iterable[Tensor]:
        if isinstance(self.split, ImageFiles):
            return self.split.read(batches, chance)
        return (self.split.images.index_select(0, indices) for indices in batches)

    def _order(self) -> Order:
        chance = self.training, self.seed, self.epoch
        return Order(len(self.split.labels), self.batch_size, *chance, self.rank, self.ranks)


def _random_crop(images: Tensor, padding: int, generator: np.random.Generator) -> Tensor:
    count, _, height, width = images.shape
    windows = functional.pad(images, [padding] * 4).unfold(2, height, 1).unfold(3, width, 1)
    top, left = torch.from_numpy(generator.integers(2 * padding + 1, size=(2, count)))
    return windows[torch.arange(count), :, top, left]
