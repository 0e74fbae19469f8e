"""Images in a folder for each class."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps

from torchsal import progress
from torchsal.engine.memory import require_memory

from .formats import Split, blaming

#: The name of a data set that is none of the public ones.
OWN_IMAGES = "folder"

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
_TRAIN, _TEST = ("train", "training"), ("test", "testing", "val", "valid", "validation")
_TEST_EVERY, _SURVEYED, _LARGEST_KEPT, _USUAL_SIDE = 5, 200, 128, 64

Labelled = list[tuple[Path, int]]


class ClassFolders(NamedTuple):
    names: list[str]
    train: Labelled
    test: Labelled

    def usual_shape(self) -> tuple[int, int, int]:
        """That of most images if they are small, and else a square. Grey only if all seem to be."""
        sizes, channels = Counter[tuple[int, int]](), 1
        for file, _ in self.train[:: -(-len(self.train) // _SURVEYED)]:
            image = _opened(file)
            sizes[image.height, image.width] += 1
            channels = max(channels, len(image.getbands()))
        ((size, count),) = sizes.most_common(1)
        is_kept = max(size) <= _LARGEST_KEPT and 2 * count > sizes.total()
        return (channels, *size) if is_kept else (channels, _USUAL_SIDE, _USUAL_SIDE)

    def load(self, shape: tuple[int, int, int]) -> tuple[Split, Split]:
        """Each image is scaled to cover ``shape``, and cropped about its centre."""
        files, labels = zip(*self.train, *self.test, strict=True)
        size = len(files) * shape[0] * shape[1] * shape[2]
        require_memory(size, torch.device("cpu"), "These images", "Use a smaller --data.size.")
        images = np.empty((len(files), *shape), np.uint8)

        def read(at: int) -> None:
            image = _opened(files[at]).convert("RGB" if shape[0] == 3 else "L")
            if (image.height, image.width) != shape[1:]:
                image = ImageOps.fit(image, (shape[2], shape[1]))
            images[at] = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)

        with progress.task(f"reading {len(files):,} images"):
            pool = ThreadPoolExecutor(torch.get_num_threads())
            try:
                for done, _ in enumerate(pool.map(read, range(len(files)))):
                    progress.reach(done / len(files))
            finally:
                pool.shutdown(cancel_futures=True)
        # The holdout is the last of the training images, and must have all classes.
        order = np.random.default_rng(0).permutation(len(self.train))
        train, test = (
            Split(torch.from_numpy(images[part]), torch.from_numpy(np.array(labels)[part]))
            for part in (order, slice(len(order), None))
        )
        return train, test


def find_class_folders(root: Path) -> ClassFolders | None:
    """``root`` has train and test, or the classes themselves. Then each fifth image tests."""
    folders = {each.name.lower(): each for each in _folders_in(root)}
    train, test = (
        next((folders[x] for x in names if x in folders), None) for names in (_TRAIN, _TEST)
    )
    if train is None and len(folders) == 1:  # as an archive unpacks
        return find_class_folders(*folders.values())
    classes = _classes_in(train or root)
    if len(classes) < 2:
        return None
    names, tests = sorted(classes), _classes_in(test) if train and test else {}
    if unknown := sorted(tests.keys() - classes.keys()):
        raise ValueError(
            f"{test} has the class {unknown[0]!r}, which {train} lacks. Give both the same folders."
        )
    if not tests:
        tests = {name: files[_TEST_EVERY - 1 :: _TEST_EVERY] for name, files in classes.items()}
        classes = {name: sorted({*files} - {*tests[name]}) for name, files in classes.items()}
    trained, tested = (
        [(file, label) for label, name in enumerate(names) for file in split.get(name, ())]
        for split in (classes, tests)
    )
    if not tested:
        raise ValueError(f"{root} has too few images. Give a class at least {_TEST_EVERY}.")
    return ClassFolders(names, trained, tested)


def _folders_in(folder: Path) -> list[Path]:
    found = folder.iterdir() if folder.is_dir() else ()
    return [each for each in found if each.is_dir() and not each.name.startswith((".", "__MACOSX"))]


def _classes_in(folder: Path) -> dict[str, list[Path]]:
    classes = {
        each.name: sorted(
            file
            for file in each.rglob("*")
            if file.suffix.lower() in _SUFFIXES
            and not any(part.startswith(".") for part in file.relative_to(each).parts)
        )
        for each in _folders_in(folder)
    }
    return {name: files for name, files in classes.items() if files}


def _opened(file: Path) -> Image.Image:
    """Upright, in 8 bits of grey or RGB, and on white where it was transparent."""
    with blaming(file), Image.open(file) as stored:
        image = ImageOps.exif_transpose(stored)
        assert image
        if image.mode.startswith("I"):  # Pillow would clip 16 bits, not scale them.
            return Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        if image.has_transparency_data:
            image = Image.alpha_composite(
                Image.new("RGBA", image.size, "white"), image.convert("RGBA")
            )
        return image.convert(mode)
