"""The data sets: their files, where to look for them, and how to fetch them."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from .formats import (
    CLASSES,
    DamagedFileError,
    Split,
    joined,
    read_cifar,
    read_cifar_archive,
    read_idx,
    read_svhn,
)

DOWNLOADS = Path("data")
#: The name of images in class folders.
OWN_IMAGES = "folder"
# Of each channel over the training images, as they are widely published.
_CIFAR100_MEANS = 0.50707516, 0.48654887, 0.44091784


@dataclass(frozen=True)
class Dataset:
    """One data set, with the augmentation that the paper gives it."""

    name: str
    image_shape: tuple[int, int, int]
    read: Callable[[Sequence[Path]], Split]
    train_files: tuple[str, ...]
    test_files: tuple[str, ...]
    flip: bool
    crop_padding: int = 0
    #: The class in torchvision.datasets that downloads it, and the subfolder that it writes to.
    torchvision_class: str | None = None
    subfolder: str = ""
    #: Where an installed copy may be.
    installed: Path | None = None
    #: Its other forms: the subfolder of another version, and the pattern of its archives.
    other_subfolder: str = ""
    archives: str = ""
    classes: int = CLASSES
    #: The :func:`fingerprint` of its images, where that is known.
    fingerprint: str = ""

    def locate(self, root: str | Path | None = None, download: bool | None = None) -> Path:
        """The folder with all the files, or their archive. By default, download only if no root."""
        top = DOWNLOADS if root is None else Path(root).expanduser()
        folders = [top / self.subfolder, top]
        if root is None:
            # MNIST and Fashion-MNIST share file names, so loose files there could be either.
            folders = [self.installed] if self.installed else []
            folders += [top / self.subfolder] if self.torchvision_class else []
        folders += [top / self.other_subfolder] if self.other_subfolder else []
        folder = min(folders, key=lambda each: len(self._missing(each)))
        if self._missing(folder) and self.archives:
            archives = [top] if top.is_file() else sorted(top.glob(self.archives))
            # A download that was cut short is for torchvision to repeat.
            if archives and not (download and top.is_dir() and "python" in archives[0].name):
                return archives[0]
        if download is None:
            download = root is None
        if self._missing(folder) and self.torchvision_class and download:
            self._download(top)
            folder = top / self.subfolder
        if missing := self._missing(folder):
            where = folder if folder.is_dir() or root is None else top
            raise FileNotFoundError(
                f"{self.name} needs {', '.join(missing)} in {where}. {self._remedy()}"
            )
        return folder

    def is_in(self, root: str | Path | None) -> bool:
        try:
            return bool(self.locate(root, download=False))
        except FileNotFoundError:
            return False

    def load(
        self, root: str | Path | None = None, download: bool | None = None
    ) -> tuple[Split, Split]:
        """Return the training split and the test split."""
        folder = self.locate(root, download)
        try:
            if folder.is_dir():
                return self._read(folder, self.train_files), self._read(folder, self.test_files)
            names = self.train_files + self.test_files
            *train, test = read_cifar_archive(folder, names, self.classes)
            return joined(train), test
        except DamagedFileError as error:
            raise DamagedFileError(f"{error} Delete it. {self._remedy()}") from error

    def _read(self, folder: Path, names: Sequence[str]) -> Split:
        files = [find_file(folder, name) for name in names]
        split = self.read(files)
        if split.images.shape[1:] != self.image_shape:
            raise ValueError(
                f"{files[0]} holds images of shape {tuple(split.images.shape[1:])}, but those of "
                f"{self.name} are {self.image_shape}. {self._remedy()}"
            )
        return split

    def _missing(self, folder: Path) -> list[str]:
        names = self.train_files + self.test_files
        return [name for name in names if not find_file(folder, name).is_file()]

    def _remedy(self) -> str:
        if self.name in FORMATS:
            return "Give a folder with the files as --data.root."
        if self.torchvision_class is None:
            return "Reinstall torchsal, which ships these files."
        remedy = "Give a folder with the files, or let `torchsal fit` fetch them with "
        remedy += "--data.download true."
        if self.installed:
            remedy += f" Debian and Ubuntu also have them in the package dataset-{self.name}."
        return remedy

    def _download(self, root: Path) -> None:
        from torchvision import datasets

        fetch = getattr(datasets, str(self.torchvision_class))
        try:
            if self.torchvision_class == "SVHN":
                for split in ("train", "test"):
                    fetch(root / self.subfolder, split=split, download=True)
            else:
                fetch(root, download=True)
        except (OSError, RuntimeError, EOFError) as error:
            raise ConnectionError(
                f"Could not download {self.name} ({error}). Put "
                f"{', '.join(self.train_files + self.test_files)} in a folder, and give it as "
                "--data.root."
            ) from error


def find_file(folder: Path, name: str) -> Path:
    """Return the file of this name, packed or not, or else the path where it is missing.

    Copies differ in case and punctuation, as in train-images.idx3-ubyte, and some archives unpack
    into a folder with the file's own name.
    """
    forms = folder / name.removesuffix(".gz"), folder / name, folder / f"{name}.bin"
    if found := next((each for each in forms if each.is_file()), None):
        return found
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    alike = (each for each in entries if _file_key(each.name) == _file_key(name))
    files = (find_file(each, name) if each.is_dir() else each for each in alike)
    return next((each for each in files if each.is_file()), folder / name)


def _file_key(name: str) -> str:
    return re.sub(r"\.(gz|bin)$|[-_.]", "", name.lower())


_MNIST_FILES = (
    ("train-images-idx3-ubyte.gz", "train-labels-idx1-ubyte.gz"),
    ("t10k-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte.gz"),
)
_CIFAR_FILES = tuple(f"data_batch_{number}" for number in range(1, 6)), ("test_batch",)
_GREY, _COLOUR = (1, 28, 28), (3, 32, 32)
_IDX = Dataset("idx", _GREY, read_idx, *_MNIST_FILES, flip=False)
_MAT = Dataset("mat", _COLOUR, read_svhn, ("train_32x32.mat",), ("test_32x32.mat",), flip=False)
_BATCHES = Dataset(
    "batches",
    _COLOUR,
    read_cifar,
    *_CIFAR_FILES,
    flip=False,
    subfolder="cifar-10-batches-py",
    other_subfolder="cifar-10-batches-bin",
    archives="cifar-10-*.t*",
)
_BATCHES100 = Dataset(
    "batches100",
    _COLOUR,
    partial(read_cifar, classes=100),
    ("train",),
    ("test",),
    flip=False,
    subfolder="cifar-100-python",
    other_subfolder="cifar-100-binary",
    archives="cifar-100-*.t*",
    classes=100,
)
_MNIST = replace(_IDX, subfolder="MNIST/raw")
_shifted = partial(replace, flip=True, crop_padding=4)

#: Other people's images in the files of a public data set.
FORMATS = {each.name: each for each in (_MNIST, _BATCHES, _BATCHES100, _MAT)}
OWN_NAMES = OWN_IMAGES, *FORMATS
DATASETS = {
    dataset.name: dataset
    for dataset in (
        replace(
            _IDX,
            name="fashion-mnist",
            flip=True,
            torchvision_class="FashionMNIST",
            subfolder="FashionMNIST/raw",
            installed=Path("/usr/share/datasets/fashion-mnist"),
        ),
        replace(_MNIST, name="mnist", torchvision_class="MNIST", fingerprint="8bff3e1afdf96ac0"),
        replace(
            _IDX,
            name="sample",
            flip=True,
            installed=Path(__file__).parent / "sample",
            fingerprint="1d3377912a33a570",
        ),
        _shifted(
            _BATCHES, name="cifar10", torchvision_class="CIFAR10", fingerprint="4b5b6b4f913790a2"
        ),
        _shifted(_BATCHES100, name="cifar100", torchvision_class="CIFAR100"),
        _shifted(_MAT, name="svhn", torchvision_class="SVHN"),
    )
}


def fingerprint(*splits: Split) -> str:
    """Hash the sum of each class's images, which is the same in any order and any format."""
    sums = [
        x.images[x.labels == y].sum(0, dtype=torch.int32) for x in splits for y in range(CLASSES)
    ]
    return hashlib.sha256(torch.stack(sums).numpy().astype("<i4").tobytes()).hexdigest()[:16]


def identify(named: Dataset, folder: Path, train: Split, test: Split) -> Dataset:
    """Return the public data set that these images are, or else the format of their files."""
    found = fingerprint(train, test)
    if known := next((x for x in DATASETS.values() if x.fingerprint == found), None):
        return known
    if named.read is read_idx and _is_fashion_mnist(train, test):
        return DATASETS["fashion-mnist"]
    if named.read is _BATCHES100.read and _is_cifar100(train, test):
        return DATASETS["cifar100"]
    if named.read is read_svhn and _is_svhn(folder):
        return DATASETS["svhn"]
    return next(each for each in FORMATS.values() if each.read is named.read)


def _is_fashion_mnist(train: Split, test: Split) -> bool:
    """Whether they have its size, and hold all of the shipped sample that was cut from it."""

    def samples(split: Split) -> set[tuple[bytes, int]]:
        return set(zip(map(bytes, split.images.numpy()), split.labels.tolist(), strict=True))

    return (len(train.labels), len(test.labels)) == (60_000, 10_000) and all(
        samples(part) <= samples(whole)
        for part, whole in zip(DATASETS["sample"].load(), (train, test), strict=True)
    )


def _is_cifar100(train: Split, test: Split) -> bool:
    """Whether they have its number of images in each class, and its mean colour."""
    counts = [split.labels.bincount().tolist() for split in (train, test)]
    means = train.images.numpy().mean((0, 2, 3)) / 255
    return counts == [[500] * 100, [100] * 100] and abs(means - _CIFAR100_MEANS).max() < 1e-6


def _is_svhn(folder: Path) -> bool:
    from torchvision.datasets import svhn, utils

    published = (svhn.SVHN.split_list[split] for split in ("train", "test"))
    return all(utils.check_md5(find_file(folder, name), md5) for _, name, md5 in published)


def find_dataset(name: str) -> Dataset:
    """Look a data set up, ignoring case and punctuation: "CIFAR-10" is "cifar10"."""
    for dataset in DATASETS.values():
        if re.sub(r"[-_ ]", "", name.lower()) == dataset.name.replace("-", ""):
            return dataset
    raise ValueError(f"Unknown data set {name!r}. Choose from {', '.join(DATASETS)}.")
