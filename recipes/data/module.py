"""The Lightning data module of the image recipes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchsal.checks import whole_number

from .batches import Batches, channel_statistics
from .catalog import DATASETS, Dataset, find_dataset
from .folders import OWN_IMAGES, ClassFolders, find_class_folders
from .formats import Split
from .seeded import SeededData


class Images(SeededData):
    """Labelled images, scaled to zero mean and unit variance in each channel.

    Args:
        dataset: fashion-mnist, mnist, cifar10, svhn, sample (shipped with the package), or folder.
        root: the folder with the files, or with a folder for each class. Without it, an installed
            copy or ./data is used.
        download: fetch missing files. By default, only when no root is given.
        batch_size: images in a batch, for each process.
        augment: flip at random (not MNIST), and crop at random after padding (CIFAR-10, SVHN).
        holdout: training images set aside for validation. With 0, the test split is watched.
        size: the side of the square that images from class folders are scaled and cropped to.
    """

    changeable_on_resume = ("root", "download", "batch_size", "augment")

    def __init__(
        self,
        dataset: str = "fashion-mnist",
        root: str | None = None,
        download: bool | None = None,
        batch_size: int = 64,
        augment: bool = True,
        holdout: int = 0,
        size: int | None = None,
    ) -> None:
        super().__init__()
        self.dataset, self.folders = _source(dataset, root, size)
        self.image_shape, self.classes = self.dataset.image_shape, self.dataset.classes
        self.root, self.download, self.augment = root, download, augment
        self.batch_size = whole_number("batch_size", batch_size, minimum=2)
        self.holdout = whole_number("holdout", holdout, minimum=0)
        self.splits: dict[str, Split] = {}

    def prepare_data(self) -> None:
        if not self.folders:
            self.dataset.locate(self.root, self.download)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | ({"classes": self.folders.names} if self.folders else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if self.folders and state_dict.get("classes", self.folders.names) != self.folders.names:
            raise ValueError(
                f"The checkpoint knows the classes {state_dict['classes']}, but {self.root} has "
                f"{self.folders.names}. Give it the same class folders."
            )

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.splits:
            return
        if self.folders:
            train, test = self.folders.load(self.image_shape)
        else:
            train, test = self.dataset.load(self.root, download=False)
        validation, kept = test, len(train.labels) - self.holdout
        if kept < 2:
            raise ValueError(
                f"holdout={self.holdout} leaves too few of the {len(train.labels)} training images."
            )
        if self.holdout:
            validation = Split(train.images[kept:], train.labels[kept:])
            train = Split(train.images[:kept], train.labels[:kept])
        self.splits = {"train": train, "val": validation, "test": test}
        self.statistics = channel_statistics(train.images)

    def pixels(self, images: Tensor) -> Tensor:
        """Undo the scaling of a batch, into values from 0 to 1."""
        mean, spread = (each.to(images) for each in self.statistics)
        return ((images * spread + mean).round_() / 255).clamp_(0, 1)

    def train_dataloader(self) -> Batches:
        return self._batches(
            "train",
            training=True,
            flip=self.augment and self.dataset.flip,
            crop_padding=self.dataset.crop_padding if self.augment else 0,
            seed=self.seed,
            epoch=self.epoch,
        )

    def val_dataloader(self) -> Batches:
        return self._batches("val")

    def test_dataloader(self) -> Batches:
        return self._batches("test")

    def _batches(self, split: str, **options: Any) -> Batches:
        options["rank"], options["ranks"] = self.place
        return Batches(self.splits[split], self.batch_size, self.statistics, **options)


def _source(name: str, root: str | None, size: int | None) -> tuple[Dataset, ClassFolders | None]:
    """Class folders keep the name of a public data set only if they have its shape and classes."""
    named = None if name.lower() == OWN_IMAGES else find_dataset(name)
    folders = None
    if root is not None and not (named and named.is_in(root)):
        folders = find_class_folders(Path(root).expanduser())
    if folders is None:
        if named is None or size is not None:
            raise ValueError(
                f"{'--data.size' if named else 'This data set'} needs a folder of images for each "
                f"of two or more classes in --data.root, but {root} has none."
            )
        return named, None
    shape, classes = folders.usual_shape(), len(folders.names)
    if size is not None:
        shape = shape[0], whole_number("size", size, minimum=1), size
    if named and (named.image_shape, named.classes) == (shape, classes):
        return named, folders
    # Nothing says that these may be flipped or cropped.
    return replace(DATASETS["mnist"], name=OWN_IMAGES, image_shape=shape, classes=classes), folders
