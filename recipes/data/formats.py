"""Readers for the file formats of MNIST, CIFAR and SVHN.

torchvision's readers insist on its own checksums and folder layout. These take any copy of the
files, also from a read-only folder.
"""

import gzip
import io
import math
import pickle
import re
import struct
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CLASSES = 10
REPLACE_IT = "Replace it, or take it out of the folder."


class Split(NamedTuple):
    """``images`` runs from 0 to 255, (n, channels, height, width); ``labels`` is int64, (n,)."""

    images: Tensor
    labels: Tensor


class DamagedFileError(ValueError):
    """A data file is cut short or holds something else."""


def read_idx(files: Sequence[Path]) -> Split:
    """Read an image file and its label file in MNIST's format, gzipped or not."""
    image_file, label_file = files
    with blaming(image_file):
        images = _idx_array(image_file, dimensions=3)
    with blaming(label_file):
        return _split(images[:, None], _idx_array(label_file, dimensions=1))


def read_cifar(files: Sequence[Path], classes: int = CLASSES) -> Split:
    """Read batches of CIFAR-10 or CIFAR-100, in the Python version or the binary one."""
    parts = []
    for file in files:
        with blaming(file):
            parts.append(_cifar_batch(file.name, file.read_bytes(), classes))
    return joined(parts)


def read_cifar_archive(file: Path, names: Sequence[str], classes: int) -> list[Split]:
    """Read these batches from a tar file of either version. Nothing is unpacked to disk."""
    batches = {}
    with blaming(file), tarfile.open(file) as archive:
        for member in archive:
            own = PurePosixPath(member.name).name
            if own.removesuffix(".bin") in names and (stream := archive.extractfile(member)):
                batches[own.removesuffix(".bin")] = _cifar_batch(own, stream.read(), classes)
        if missing := [name for name in names if name not in batches]:
            raise ValueError(f"it has no {missing[0]}")
    return [batches[name] for name in names]


def _cifar_batch(name: str, contents: bytes, classes: int) -> Split:
    """CIFAR-100 has a coarse label, which is of no use here, before each fine one."""
    label_bytes, key = (1, "labels") if classes == CLASSES else (2, "fine_labels")
    if name.lower().endswith(".bin"):
        rows = np.frombuffer(contents, np.uint8).reshape(-1, label_bytes + 3 * 32 * 32)
        pixels, labels = rows[:, label_bytes:], rows[:, label_bytes - 1]
    else:
        batch = _ArrayUnpickler(io.BytesIO(contents), encoding="latin1").load()
        batch = {k.decode() if isinstance(k, bytes) else k: v for k, v in batch.items()}
        pixels, labels = batch["data"], np.array(batch[key])
    return _split(pixels.reshape(-1, 3, 32, 32), labels, classes)


def joined(parts: Sequence[Split]) -> Split:
    return Split(*(torch.cat(tensors) for tensors in zip(*parts, strict=True)))


def read_svhn(files: Sequence[Path]) -> Split:
    """Read a MATLAB file of SVHN's cropped digits, in which the digit 0 has the label 10."""
    from scipy.io import loadmat

    (file,) = files
    with blaming(file), file.open("rb") as stream:
        contents = loadmat(stream)
        labels = contents["y"].ravel()
        return _split(contents["X"].transpose(3, 2, 0, 1), np.where(labels == 10, 0, labels))


@contextmanager
def blaming(file: Path, remedy: str = "") -> Iterator[None]:
    """Turn any failure inside into a ``DamagedFileError`` that names ``file``."""
    try:
        yield
    except (PermissionError, MemoryError, DamagedFileError):
        raise
    except Exception as error:  # Each decoder fails in several ways of its own.
        cause = f"is truncated or damaged ({error})" if file.exists() else "is a link to nothing"
        raise DamagedFileError(f"{file} {cause}. {remedy}".strip()) from error


def _idx_array(file: Path, dimensions: int) -> np.ndarray:
    contents = file.read_bytes()
    # Browsers unpack a download without renaming it, so the name is no guide.
    if contents.startswith(b"\x1f\x8b"):
        contents = gzip.decompress(contents)
    start = 4 + 4 * dimensions
    if len(contents) < start or contents[:4] != bytes([0, 0, 8, dimensions]):
        raise ValueError("no IDX header")
    shape = struct.unpack(f">{dimensions}I", contents[4:start])
    if len(contents) - start != math.prod(shape):
        raise ValueError(f"{len(contents) - start:,} of {math.prod(shape):,} bytes")
    return np.frombuffer(contents, np.uint8, offset=start).reshape(shape)


def _split(images: np.ndarray, labels: np.ndarray, classes: int = CLASSES) -> Split:
    if len(images) != len(labels) or not len(images):
        raise ValueError(f"{len(labels):,} labels for {len(images):,} images")
    if labels.min() < 0 or labels.max() >= classes:
        raise ValueError(f"labels outside 0 to {classes - 1}")
    return Split(
        torch.from_numpy(np.array(images, np.uint8, order="C")),
        torch.from_numpy(labels.astype(np.int64)),
    )


class _ArrayUnpickler(pickle.Unpickler):
    """Builds NumPy arrays and plain containers, so that a data file cannot run code."""

    allowed = frozenset({"ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar"})

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("_codecs", "encode"):
            return super().find_class(module, name)
        if re.fullmatch(r"numpy(\._?core\.(multiarray|numeric))?", module) and name in self.allowed:
            # CIFAR was pickled under a path that NumPy 2 warns of.
            return super().find_class(module.replace("numpy.core", "numpy._core"), name)
        raise pickle.UnpicklingError(f"it refers to {module}.{name}")
