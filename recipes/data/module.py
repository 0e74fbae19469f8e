"""The Lightning data module of the image recipes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from torchsal.checks import flag, one_of, whole_number

from ..migrations import former_images
from .batches import Batches, channel_statistics
from .catalog import FORMATS, OWN_NAMES, Dataset, find_dataset, identify
from .findings import describe
from .folders import OWN_IMAGES
from .folders.images import Shape, load_images, require_room, usual_shape
from .folders.layout import Layout, LayoutError
from .folders.module import FolderData, assignable_property
from .folders.pixels import image_files
from .folders.structure import read_layout
from .folders.tree import scan
from .formats import Split
from .options import check_holdout, checked_batch_size, existing_folder

# One grey image of this side is 4 GiB of floats. Smaller ones are checked against the memory.
_LARGEST_SIZE = 2**15


class Images(FolderData):
    """Labelled images, scaled to zero mean and unit variance in each channel.

    Args:
        dataset: fashion-mnist, mnist, cifar10, svhn, sample (shipped with the package), or folder.
            idx, batches and mat read other images from files like those of MNIST, CIFAR-10 and
            SVHN. The run is named after what the files prove to be.
        root: the folder with the files, or with a folder for each class. Without it, an installed
            copy or ./data is used.
        download: fetch missing files. By default, only when no root is given.
        batch_size: images in a batch, for each process.
        augment: flip (not MNIST) and shift (not Fashion-MNIST) the training images at random. By
            default, this is on for Fashion-MNIST, CIFAR-10 and SVHN, and off for all others.
        holdout: training images set aside for validation. With 0, a validation folder is
            watched, or else the test split.
        size: the side of the square that images from class folders are scaled and cropped to.
        layout: "classes" takes the folders in root as the classes, where that is ambiguous.
    """

    changeable_on_resume = ("root", "download", "batch_size", "augment")

    def __init__(
        self,
        dataset: str = "fashion-mnist",
        root: str | None = None,
        download: bool | None = None,
        batch_size: int = 64,
        augment: bool | None = None,
        holdout: int = 0,
        size: int | None = None,
        layout: str | None = None,
    ) -> None:
        super().__init__()
        self.named = _named_dataset(dataset)
        self.root, self.download = root, download
        self.augment = None if augment is None else flag("--data.augment", augment)
        self.batch_size = checked_batch_size(batch_size)
        self.holdout = whole_number("--data.holdout", holdout, minimum=0)
        self.size = size if size is None else whole_number("--data.size", size, 1, _LARGEST_SIZE)
        self.as_classes = layout is not None and bool(one_of("--data.layout", layout, ["classes"]))
        self.splits: dict[str, Split] = {}
        self._is_deep = False
        if self.named is None or (root is None and self.named.name in FORMATS):
            existing_folder(root, "images")
        if self.named is None or size is not None:
            try:
                self.layout = self.read_layout()
            except LayoutError:
                # A checkpoint that is yet to be loaded may have read this folder in the former way.
                if self.read_former_layout() is None:
                    raise

    @cached_property
    def image_shape(self) -> Shape:
        """Channels, height and width."""
        return self._shape_for(self.layout) if self.layout else self._public().image_shape

    @assignable_property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.layout.names) if self.layout else self._public().classes

    @assignable_property
    def dataset(self) -> Dataset:
        """The public data set that the images are. Others get no public name or augmentation."""
        if self.layout:
            shape = self.image_shape
            return replace(FORMATS["idx"], name=OWN_IMAGES, image_shape=shape, classes=self.classes)
        # Files that are yet to be downloaded are checked then.
        return self._files[0] if self._public().is_in(self.root) else self._public()

    @cached_property
    def _files(self) -> tuple[Dataset, Split, Split]:
        named = self._public()
        folder, splits = named.locate(self.root, False), named.load(self.root, download=False)
        is_asked_for = named.name not in OWN_NAMES
        return identify(named, folder, *splits) if is_asked_for else named, *splits

    def correct_options(self, options: dict[str, Any]) -> None:
        """Make the options in a run's config say which data this is."""
        options["dataset"] = (found := self.dataset).name
        if not self.layout and found is not self.named and not found.is_in(self.root):
            options["root"] = str(self._public().locate(self.root))

    def read_layout(self) -> Layout | None:
        tree = scan(folder, image_files()) if (folder := self._own_folder()) else None
        needs_folders = self.named is None or self.size is not None or self.as_classes
        try:
            # Files that cannot be read, in several folders, were probably meant as classes too.
            if tree and (
                needs_folders or tree.samples or sum(bool(x.others) for x in tree.walk()) > 1
            ):
                return read_layout(tree, "image", self.as_classes, validate=not self.holdout)
        except LayoutError as error:
            # A download may go into a folder that has other things in it.
            if needs_folders:
                raise
            if not self.download:
                raise LayoutError(
                    f"{error} Nor are all the files of {self._public().name} there, which "
                    "--data.download true would fetch."
                ) from error
        if needs_folders:
            raise ValueError(
                f"--data.{'layout' if self.size is None else 'size'} needs a folder of images for "
                f"each of two or more classes in --data.root, but {self.root or 'that'} has none."
            )
        return None

    def read_former_layout(self) -> Layout | None:
        found = former_images(folder) if (folder := self._own_folder()) else None
        return Layout(folder, *found) if folder and found else None

    def changes_within_files(self, former: Layout) -> list[str]:
        self._read()
        return ["images of more than 8 bits now keep their levels"] * self._is_deep

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | ({"shape": list(self.image_shape)} if self.layout else {})

    def fit_checkpoint(self, state: Mapping[str, Any], former: Layout | None) -> None:
        if "shape" in state:
            shape = tuple(state["shape"])
        elif former:
            shape = self._shape_for(former, floats_in_colour=True)
        else:
            return
        if self.size is not None and shape[1:] != (self.size, self.size):
            raise ValueError(
                f"--data.size is {self.size}, but the checkpoint was trained on images of "
                f"{shape[1]} × {shape[2]} pixels. Leave the option out."
            )
        if self.splits and shape != self.image_shape:
            self.splits = {}
        self.image_shape = shape

    def prepare_data(self) -> None:
        if not self.layout:
            self._public().locate(self.root, self.download)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._read()

    def pixels(self, images: Tensor) -> Tensor:
        """Undo the scaling of a batch, into values from 0 to 1."""
        mean, spread = (each.to(images) for each in self.statistics)
        levels = images * spread + mean
        return ((levels if self._is_deep else levels.round_()) / 255).clamp_(0, 1)

    def train_dataloader(self) -> Batches:
        usual = self.dataset
        flip, padding = usual.flip, usual.crop_padding
        if self.augment is False:
            flip, padding = False, 0
        elif self.augment and not flip:
            flip, padding = usual.name != "mnist", max(min(usual.image_shape[1:]) // 8, 1)
        chance = {"seed": self.seed, "epoch": self.epoch}
        return self._batches("train", training=True, flip=flip, crop_padding=padding, **chance)

    def val_dataloader(self) -> Batches:
        return self._batches("val")

    def test_dataloader(self) -> Batches:
        return self._batches("test")

    def _batches(self, split: str, **options: Any) -> Batches:
        options["rank"], options["ranks"] = self.place
        return Batches(self.splits[split], self.batch_size, self.statistics, **options)

    def _public(self) -> Dataset:
        assert self.named
        return self.named

    def _own_folder(self) -> Path | None:
        """Return the root, if it is a folder that does not hold the named data set's files."""
        if self.root is None or (self.named and self.named.is_in(self.root)):
            return None
        return folder if (folder := Path(self.root).expanduser()).is_dir() else None

    def _shape_for(self, layout: Layout, floats_in_colour: bool = False) -> Shape:
        shape = usual_shape(layout, floats_in_colour)
        if self.size is not None:
            shape = shape[0], self.size, self.size
        require_room(layout, shape)
        return shape

    def _read(self) -> None:
        if self.splits:
            return
        splits = self._read_folders(self.layout) if self.layout else self._read_public()
        train, test = splits["train"], splits["test"]
        validation = splits.get("val", test)
        if self.holdout:
            self.tell(f"  {self.holdout:,} of the training images are set aside for validation.")
            kept = len(train.labels) - self.holdout
            validation = Split(train.images[kept:], train.labels[kept:])
            train = Split(train.images[:kept], train.labels[:kept])
        self.splits = {"train": train, "val": validation, "test": test}
        self.statistics = channel_statistics(train.images)

    def _read_folders(self, layout: Layout) -> dict[str, Split]:
        check_holdout(self.holdout, len(layout.train), "image")
        self.tell(layout.describe("image"))
        splits, notes, self._is_deep = load_images(layout, self.image_shape)
        channels, height, width = self.image_shape
        colours = "grey" if channels == 1 else "colour"
        notes.insert(0, f"They are read as {height} × {width} pixels, in {colours}.")
        self.tell("\n".join(f"  {note}" for note in notes))
        return splits

    def _read_public(self) -> dict[str, Split]:
        found, train, test = self._files
        check_holdout(self.holdout, len(train.labels), "image")
        labels = {"train": train.labels.tolist(), "test": test.labels.tolist()}
        names = [str(label) for label in range(self.classes)]
        named = self._public().name
        notes = [f"The files are not those of {named}."] * (found.name != named)
        where = self.root if found.name in OWN_NAMES else found.name
        self.tell(describe(f"images in {where}", names, labels, notes))
        return {"train": train, "test": test}


def _named_dataset(name: str) -> Dataset | None:
    if name.lower() == OWN_IMAGES:
        return None
    try:
        return FORMATS.get(name.lower()) or find_dataset(name)
    except ValueError as error:
        raise ValueError(
            f"--data.dataset: {error} For your own images, use {OWN_IMAGES} with --data.root."
        ) from error
