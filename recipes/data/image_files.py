"""Images that stay on disk, and are decoded and scaled by DataLoader workers batch by batch."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from .base import tell
from .findings import counted, listed
from .folders.layout import Labelled, Layout, survey
from .formats import DamagedFileError
from .pictures import FLOAT, INTEGER, PLAIN, read_header, read_picture

Shape = tuple[int, int, int]
#: For each kind of image, the values that are black and white.
Scales = Mapping[str, Sequence[float]]

#: So many images of a split stand for all, so that a fit starts as soon in any folder.
SURVEYED = 1000
_LARGEST_KEPT, _USUAL_SIDE = 128, 64
# As in the usual test of ImageNet, which crops 224 of 256 pixels.
_TESTED_SHARE = 0.875
_MOST_CACHED_BYTES = 2**26
_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)
_FULL_SCALES = {PLAIN: (0, 255), INTEGER: (0, 65535), FLOAT: (0, 1)}
# The usual values of white: in floats, and in 8 to 16 bits.
_WHITES = 1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1


def usual_shape(root: Path, files: Sequence[str]) -> tuple[Shape, bool]:
    """Return the shape to read images in, and whether they are small ones that keep their size."""
    shapes = [read_header(root / file).shape for file in survey(files, 200)]
    ((size, count),) = Counter(shape[1:] for shape in shapes).most_common(1)
    is_kept = max(size) <= _LARGEST_KEPT and 2 * count > len(shapes)
    height, width = size if is_kept else (_USUAL_SIDE, _USUAL_SIDE)
    return (max(shape[0] for shape in shapes), height, width), is_kept


def common_scales(layout: Layout) -> dict[str, tuple[float, float]]:
    """Find one scale for each kind of deep image, from the first split that has that kind."""
    kinds: dict[str, list[Path]] = {}
    for split in layout.splits.values():
        own = defaultdict(list)
        for file, _ in survey(split, SURVEYED):
            own[read_header(layout.root / file).kind].append(layout.root / file)
        kinds = own | kinds
    return {kind: _scale(files, len(kinds) == 1) for kind, files in kinds.items() if kind != PLAIN}


def _scale(files: Sequence[Path], is_alone: bool) -> tuple[float, float]:
    """Return the values that become black and white.

    Images that span 16 bits, or were only widened to those, have that range. Others are stretched
    if they are alone in their data set. Beside another kind they keep their brightness, and white
    is the next usual one, such as 1 for floats or 4,095 for 12 bits.
    """
    low, high, is_used, are_levels = math.inf, -math.inf, np.zeros(2**16, bool), True
    for values in (read_picture(file).values for file in files):
        low, high = min(low, float(np.nanmin(values))), max(high, float(np.nanmax(values)))
        if are_levels := are_levels and values.dtype.kind != "f" and low >= 0 and high < 2**16:
            is_used[values] = True
    used = np.flatnonzero(is_used)
    spans = high >= 2**15 and len(np.unique(used >> 8)) >= min(len(used), 128)
    if are_levels and (spans or not (used % 257).any()):
        return _FULL_SCALES[INTEGER]
    if is_alone and high > low:
        return low, high
    return min(low, 0), next((white for white in _WHITES if white >= high), high)


def photo_transforms(shape: Shape) -> tuple[v2.Transform, v2.Transform]:
    """Return ImageNet's usual crops, for training and for testing."""
    size = shape[1:]
    centre = v2.Compose([v2.Resize(round(max(size) / _TESTED_SHARE)), v2.CenterCrop(size)])
    return v2.RandomResizedCrop(size), centre


@dataclass
class Decoder(Dataset):
    """Turns files into a batch. It holds no list of files, so a worker needs no copy of one.

    Without a ``transform``, an image is scaled to cover ``shape`` and cropped about its centre.
    """

    root: Path
    shape: Shape
    scales: Scales
    transform: Callable[[Tensor], Tensor] | None = None

    def __getitem__(self, task: tuple[list[str], int]) -> tuple[Tensor, list] | Exception:
        files, seed = task
        lost: list[tuple[str, str]] = []
        # torchvision's transforms draw from the global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            try:
                return torch.stack([self._fit(self._read(x, lost)) for x in files]), lost
            except (DamagedFileError, OSError) as error:
                return error  # If it were raised, the loader would bury it in a traceback.

    def _read(self, file: str, lost: list[tuple[str, str]]) -> np.ndarray:
        """Return (height, width, channels) from 0 to 255, in floats unless 8 bits hold them."""
        values, opacity, kind, has_more_frames = read_picture(self.root / file)
        losses = ["Only the first frame is read of"] * has_more_frames
        if kind != PLAIN:
            black, white = self.scales.get(kind, _FULL_SCALES[kind])
            values = (values.astype(np.float64) - black) * (255 / (white - black))
            if np.isnan(values).any():
                losses.append("Pixels that are NaN or infinite become black in")
            values = np.nan_to_num(values)
        if opacity is not None:
            if values.min() > 254 and np.ptp(opacity):
                losses.append("Transparent parts become white, which leaves nothing to see in")
            values = values * opacity + 255 * (1 - opacity)
        if values.shape[2] > self.shape[0]:
            if np.ptp(values, axis=2).any():
                losses.append("Most images are grey, so the colour is dropped from")
            values = values @ _LUMA
        lost += [(loss, file) for loss in losses]
        if kind == PLAIN and values.dtype != np.uint8:
            values = values.round().clip(0, 255)
        return np.ascontiguousarray(values, np.uint8 if kind == PLAIN else np.float32)

    def _fit(self, values: np.ndarray) -> Tensor:
        size = self.shape[1:]
        if self.transform is None and values.shape[:2] != size:
            planes = (Image.fromarray(plane) for plane in values.transpose(2, 0, 1))
            values = np.dstack([np.asarray(ImageOps.fit(plane, size[::-1])) for plane in planes])
        image = torch.tensor(values).permute(2, 0, 1)
        return (self.transform(image) if self.transform else image).expand(self.shape)


class Losses:
    """What was lost in reading which file. Each file is named once, when it has been read."""

    def __init__(self) -> None:
        self.found: set[tuple[str, str]] = set()
        self._told: set[tuple[str, str]] = set()

    def tell(self) -> None:
        files = defaultdict(list)
        for loss, file in sorted(self.found - self._told):
            files[loss].append(file)
        self._told |= self.found
        for loss, names in files.items():
            tell(f"  {loss} {counted(len(names), 'file')}: {listed(names)}.")


class ImageFiles:
    """One split. If it is small and always read alike, its images are kept once they are read."""

    def __init__(self, files: Labelled, decoder: Decoder, workers: int, losses: Losses) -> None:
        self.files, self.decoder, self.workers, self.losses = files, decoder, workers, losses
        self.labels = torch.tensor([label for _, label in files])
        self._is_random = isinstance(decoder.transform, v2.RandomResizedCrop)
        size = len(files) * math.prod(decoder.shape) * (4 if decoder.scales else 1)
        self._is_cached = size <= _MOST_CACHED_BYTES and not self._is_random
        self._cache: dict[int, Tensor] = {}

    def surveyed(self, batch_size: int, count: int = SURVEYED) -> Iterator[Tensor]:
        """Read up to ``count`` images, which stand for all."""
        indices = torch.tensor(survey(range(len(self.files)), count))
        return self._decoded(indices.split(batch_size), [0] * len(indices))

    def read(self, batches: Sequence[Tensor], chance: np.random.Generator) -> Iterator[Tensor]:
        """Yield the images at these indices. A batch has its own seed, whichever worker gets it."""
        seeds = chance.integers(2**63, size=len(batches)).tolist()
        if all(at in self._cache for batch in batches for at in batch.tolist()):
            yield from (torch.stack([self._cache[at] for at in x.tolist()]) for x in batches)
        else:
            yield from self._decoded(batches, seeds)
            self.losses.tell()

    def _decoded(self, batches: Sequence[Tensor], seeds: Sequence[int]) -> Iterator[Tensor]:
        names = ([self.files[at][0] for at in batch.tolist()] for batch in batches)
        loader = DataLoader(
            self.decoder,
            batch_size=None,
            sampler=zip(names, seeds, strict=False),
            num_workers=min(self.workers, len(batches) - 1),
            generator=torch.Generator(),  # It would draw from the global one.
        )
        for batch, result in zip(batches, loader, strict=True):
            if isinstance(result, Exception):
                raise result
            images, losses = result
            self.losses.found.update(map(tuple, losses))
            if self._is_cached:
                self._cache.update(zip(batch.tolist(), images.clone(), strict=True))
            yield images
