"""The Lightning data module of the image recipes."""

from typing import Any

from torchsal.checks import whole_number

from .batches import Batches, channel_statistics
from .catalog import find_dataset
from .formats import Split
from .seeded import SeededData


class Images(SeededData):
    """Labelled images, scaled to zero mean and unit variance in each channel.

    Args:
        dataset: fashion-mnist, mnist, cifar10, svhn, or sample (shipped with the package).
        root: the folder with the files. Without it, an installed copy or ./data is used.
        download: fetch missing files. By default, only when no root is given.
        batch_size: images in a batch, for each process.
        augment: flip at random (not MNIST), and crop at random after padding (CIFAR-10, SVHN).
        holdout: training images set aside for validation. With 0, the test split is watched.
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
    ) -> None:
        super().__init__()
        self.dataset = find_dataset(dataset)
        self.image_shape = self.dataset.image_shape
        self.root, self.download, self.augment = root, download, augment
        self.batch_size = whole_number("batch_size", batch_size, minimum=2)
        self.holdout = whole_number("holdout", holdout, minimum=0)
        self.splits: dict[str, Split] = {}

    def prepare_data(self) -> None:
        self.dataset.locate(self.root, self.download)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.splits:
            return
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
