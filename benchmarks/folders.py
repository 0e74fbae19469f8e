"""The memory and time of reading a folder of large photographs. Target: memory stays flat.

Each folder is read for one epoch in a new process, with ImageNet's augmentation. Its files are hard
links to a few JPEGs, so the disk's speed is left out. Decoded, 1,000 of them would take 2.4 GB.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import peak_megabytes
from PIL import Image

from torchsal_recipes.data.module import Images

COUNTS, CLASSES, WORKERS = (1000, 10_000), 10, 2
PHOTO, SIDE = (1024, 768), 224


def write_folder(root: Path, count: int) -> None:
    """Write ``count`` training images, and a tenth as many to test on."""
    noise = np.random.default_rng(0).integers(256, size=(CLASSES, 24, 32, 3), dtype=np.uint8)
    for label, pixels in enumerate(noise):
        Image.fromarray(pixels).resize(PHOTO).save(photo := root / f".{label}.jpg")
        for split, share in ("train", count), ("val", count // 10):
            (folder := root / split / f"n{label}").mkdir(parents=True)
            for at in range(share // CLASSES):
                (folder / f"{at}.JPEG").hardlink_to(photo)


def read_folder(root: str) -> str:
    multiprocessing.set_start_method(None, force=True)  # The workers start as they would in a fit.
    started = time.perf_counter()
    data = Images("folder", root, augment=True, size=SIDE, workers=WORKERS)
    data.setup("fit")
    ready = time.perf_counter()
    count = sum(len(labels) for _, labels in data.train_dataloader())
    rate = count / (time.perf_counter() - ready)
    data.state_dict()
    unit = 1e6 if sys.platform == "darwin" else 1e3
    worker = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / unit
    return (
        f"{count:>6,} images: peak {peak_megabytes():.0f} MB in the training process and "
        f"{worker:.0f} MB in a worker, ready in {ready - started:.1f} s, {rate:.0f} images/s"
    )


def main() -> None:
    lines = []
    for count in COUNTS:
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as root, ProcessPoolExecutor(1, context) as process:
            write_folder(Path(root), count)
            lines.append(process.submit(read_folder, root).result())
    print(f"JPEGs of {PHOTO[0]} × {PHOTO[1]} at {SIDE} pixels, {WORKERS} workers", *lines, sep="\n")


if __name__ == "__main__":
    main()
