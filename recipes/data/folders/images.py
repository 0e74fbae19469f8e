"""The images of a layout, as tensors of one shape and one scale."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image, ImageOps

from torchsal import progress
from torchsal.engine.memory import require_memory

from ..findings import counted, listed
from ..formats import REPLACE_IT, Split, blaming
from .layout import Layout, survey
from .levels import Levels
from .pixels import Picture, open_picture

Shape = tuple[int, int, int]
_Result = TypeVar("_Result")

_LARGEST_KEPT, _USUAL_SIDE = 128, 64
_LUMA = np.array([[0.299], [0.587], [0.114]])
_REMARKS = (
    "Only the first frame is read of {}",
    "Pixels that are NaN or infinite become black in {}",
    "Most images are grey, so the colour is dropped from {}",
    "Transparent parts become white, which leaves nothing to see in {}",
)


class LoadedImages(NamedTuple):
    #: In uint8, or in floats from about 0 to 255 if 8 bits would lose levels.
    splits: dict[str, Split]
    notes: list[str]
    #: Whether a file has levels that rounding to 8 of 16 bits would lose.
    is_deep: bool


def usual_shape(layout: Layout, floats_in_colour: bool = False) -> Shape:
    """Return the shape of most images if they are small, and else a square.

    It is grey only if all of a survey are. ``floats_in_colour`` is how floats used to be read.
    """
    sizes, channels = Counter[tuple[int, int]](), 1
    for file, _ in survey(layout.train):
        picture = open_picture(file)
        sizes[picture.shallow.height, picture.shallow.width] += 1
        if picture.shallow.mode == "RGB" or (floats_in_colour and _kind(picture) == "float"):
            channels = 3
    ((size, count),) = sizes.most_common(1)
    is_kept = max(size) <= _LARGEST_KEPT and 2 * count > sizes.total()
    return (channels, *size) if is_kept else (channels, _USUAL_SIDE, _USUAL_SIDE)


def require_room(layout: Layout, shape: Shape, bytes_per_value: int = 1) -> None:
    """Raise ``MemoryError`` if the images cannot all be held in this shape."""
    count, (channels, height, width) = len(layout.files), shape
    require_memory(
        count * channels * height * width * bytes_per_value,
        torch.device("cpu"),
        f"Holding {count:,} images of {height} × {width} pixels",
        "Use a smaller --data.size.",
    )


def load_images(layout: Layout, shape: Shape) -> LoadedImages:
    """Read all images, each scaled to cover ``shape`` and cropped about its centre.

    Deep images are read twice, since their common scale is known only once all have been seen.
    """
    # The holdout is the last of the training images, and must have all classes.
    order = np.random.default_rng(0).permutation(len(layout.train))
    splits = {**layout.splits, "train": [layout.train[at] for at in order]}
    files = [file for split in splits.values() for file, _ in split]
    images = np.empty((len(files), *shape), np.uint8)

    def read(at: int) -> tuple[str, Levels | None, Sequence[bool]]:
        picture = open_picture(files[at])
        images[at] = _fitted(picture.shallow.convert("RGB" if shape[0] == 3 else "L"), shape)
        with blaming(files[at], REPLACE_IT):
            own = None if picture.deep is None else Levels.of(picture.deep)
        return _kind(picture), own, _remarks(picture, shape)

    kinds: dict[str, list[int]] = defaultdict(list)
    levels: dict[str, Levels] = defaultdict(Levels)
    remarked: dict[str, list[Path]] = defaultdict(list)
    for at, (kind, own, remarks) in enumerate(_in_threads(read, range(len(files)))):
        # Held-out images set the scale only for a kind that the training split lacks.
        if own and (at < len(order) or not kinds[kind] or kinds[kind][0] >= len(order)):
            levels[kind] |= own
        kinds[kind].append(at)
        for remark in (text for text, holds in zip(_REMARKS, remarks, strict=True) if holds):
            remarked[remark].append(files[at].relative_to(layout.root))
    notes = [
        f"{remark.format(counted(len(paths), 'file'))}: {listed(sorted(paths))}."
        for remark, paths in remarked.items()
    ]

    if deep := [kind for kind, own in levels.items() if not own.survive_8_bits]:
        require_room(layout, shape, bytes_per_value=5)
        images = images.astype(np.float32)
    for kind in deep:
        black, white = levels[kind].black_and_white(is_alone=len(kinds) == 1)
        _read_deep(images, files, kinds[kind], black, white)
        notes.append(
            f"In the {counted(len(kinds[kind]), kind + ' image')}, {black:,.6g} is black and "
            f"{white:,.6g} is white."
        )
    parts = torch.from_numpy(images).split([len(split) for split in splits.values()])
    labels = (torch.tensor([label for _, label in split]) for split in splits.values())
    loaded = dict(zip(splits, map(Split, parts, labels), strict=True))
    return LoadedImages(loaded, notes, bool(deep))


def _kind(picture: Picture) -> str:
    if picture.deep is None:
        return "8-bit"
    return "float" if picture.deep.dtype.kind == "f" else "deep integer"


def _remarks(picture: Picture, shape: Shape) -> Sequence[bool]:
    """Return which of ``_REMARKS`` hold."""
    has_gaps = picture.deep is not None and bool(np.isnan(picture.deep).any())
    is_made_grey = shape[0] == 1 and picture.shallow.mode == "RGB"
    values = picture.shallow if picture.deep is None else picture.deep
    loses_colour = is_made_grey and bool(np.ptp(np.asarray(values), axis=2).any())
    return picture.has_more_frames, has_gaps, loses_colour, picture.vanishes


def _read_deep(
    images: np.ndarray, files: Sequence[Path], places: Sequence[int], black: float, white: float
) -> None:
    """Write the files at ``places`` into ``images``, with ``black`` at 0 and ``white`` at 255."""

    def read(at: int) -> None:
        _, deep, opacity, *_ = open_picture(files[at])
        assert deep is not None
        values = np.nan_to_num((deep.astype(np.float64) - black) * (255 / (white - black)))
        if opacity is not None:
            values = values * opacity + 255 * (1 - opacity)
        if values.shape[2] > images.shape[1]:
            values = values @ _LUMA
        planes = values.astype(np.float32).transpose(2, 0, 1)
        images[at] = [_fitted(Image.fromarray(plane), images.shape[1:])[0] for plane in planes]

    list(_in_threads(read, places))


def _fitted(image: Image.Image, shape: Sequence[int]) -> np.ndarray:
    """Return the pixels as (channels, height, width)."""
    if (image.height, image.width) != shape[1:]:
        image = ImageOps.fit(image, (shape[2], shape[1]))
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def _in_threads(read: Callable[[int], _Result], places: Sequence[int]) -> Iterator[_Result]:
    with progress.bar(f"reading {len(places):,} images", len(places)) as bar:
        pool = ThreadPoolExecutor(torch.get_num_threads())
        try:
            for result in pool.map(read, places):
                bar.update()
                yield result
        finally:
            pool.shutdown(cancel_futures=True)
