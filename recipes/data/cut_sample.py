"""Cut the shipped sample from the full Fashion-MNIST: the first images of each class.

python -m torchsal_recipes.data.cut_sample [--root FOLDER] [--out FOLDER]
"""

import argparse
import gzip
import struct
from pathlib import Path

import torch
from torch import Tensor

from .catalog import DATASETS
from .formats import CLASSES, Split


def write_idx(file: Path, values: Tensor) -> None:
    """Write a gzipped IDX file whose bytes depend on the values alone."""
    header = struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
    file.write_bytes(gzip.compress(header + values.byte().numpy().tobytes(), mtime=0))


def first_of_each_class(split: Split, count: int) -> Split:
    chosen = [(split.labels == label).nonzero()[:count, 0] for label in range(CLASSES)]
    indices = torch.cat(chosen).sort().values
    return Split(split.images[indices], split.labels[indices])


def cut(root: Path | None, out: Path, per_class: tuple[int, int] = (500, 100)) -> None:
    """Write ``per_class`` training and test images of each class to ``out``."""
    full = DATASETS["fashion-mnist"]
    out.mkdir(parents=True, exist_ok=True)
    files = (full.train_files, full.test_files)
    for split, count, names in zip(full.load(root), per_class, files, strict=True):
        images, labels = first_of_each_class(split, count)
        write_idx(out / names[0], images[:, 0])
        write_idx(out / names[1], labels)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, help="the folder of the full data set")
    parser.add_argument("--out", type=Path, default=DATASETS["sample"].installed)
    arguments = parser.parse_args()
    cut(arguments.root, arguments.out)
