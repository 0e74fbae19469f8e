"""Event data, read by Tonic and counted in steps of equal length."""

import re
from collections.abc import Callable
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import import_extra, in_range, one_of

from ...migrations import former_events
from ..catalog import DOWNLOADS, find_file
from ..findings import describe
from ..folders.layout import Labelled, Layout, LayoutError, survey
from ..folders.module import FolderData
from ..folders.structure import read_layout
from ..folders.tree import FileKind, scan
from ..formats import REPLACE_IT, blaming
from ..options import require_batch_memory
from .module import Samples, Sequences, longest_allowed

# Time stamps count microseconds, and a recording lasts about a second.
_SHORTEST_STEP_MS, _LONGEST_STEP_MS = 0.001, 10_000
_SURVEYED = 9
# An N-MNIST file has no header, and five bytes for each event.
_EVENT_FILES, _EVENT_BYTES = FileKind("recording", {".bin"}, re.compile(rb"(?!)")), 5


class _Part(NamedTuple):
    """One split, with the file and the label of each sample."""

    #: By the number that Tonic gives the sample.
    files: dict[int, tuple[Path, int]]
    events: Callable[[int], np.ndarray]


class _Source(NamedTuple):
    tonic_class: str
    features: int
    classes: int
    #: The file or folder of the training split, and of the test split.
    parts: tuple[str, str]


_SOURCES = {
    "shd": _Source("SHD", 700, 20, ("shd_train.h5", "shd_test.h5")),
    "nmnist": _Source("NMNIST", 34 * 34 * 2, 10, ("Train", "Test")),
}


class Events(Sequences, FolderData):
    """The Spiking Heidelberg Digits or N-MNIST, as each channel's events in each step.

    Args:
        dataset: shd or nmnist.
        root: the folder with shd_train.h5 and shd_test.h5, or Train and Test. By default ./data.
        download: let Tonic fetch missing files. By default, only when no root is given.
        step_ms: the length of a step.
        batch_size: samples in a batch, for each process.
        holdout: training samples set aside for validation. With 0, the test split is watched.
    """

    changeable_on_resume = ("root", "download", "batch_size")

    def __init__(
        self,
        dataset: str = "shd",
        root: str | None = None,
        download: bool | None = None,
        step_ms: float = 10.0,
        batch_size: int = 64,
        holdout: int = 0,
    ) -> None:
        super().__init__(batch_size, holdout)
        name = one_of("--data.dataset", re.sub("[-_]", "", dataset), tuple(_SOURCES))
        self.source = _SOURCES[name]
        self.step_ms = in_range("--data.step_ms", step_ms, _SHORTEST_STEP_MS, _LONGEST_STEP_MS)
        self.features, self.classes = self.source.features, self.source.classes
        self.root = DOWNLOADS if root is None else Path(root).expanduser()
        self.download = root is None if download is None else download

    def prepare_data(self) -> None:
        stock, source = self._tonic_class(), self.source
        if self._folder() is None and self.download:
            try:
                for train in True, False:
                    stock(str(self.root), train=train)
            except (OSError, RuntimeError) as error:
                raise ConnectionError(
                    f"Could not download {source.tonic_class} ({error}). Put "
                    f"{' and '.join(source.parts)} in a folder, and give it as --data.root."
                ) from error

    def read_layout(self) -> Layout | None:
        if self.source is not _SOURCES["nmnist"]:
            return None
        # The command line asks for the files before Lightning has had them downloaded.
        self.prepare_data()
        folder = self._folder() or self.root
        if not folder.is_dir() or not (tree := scan(folder, _EVENT_FILES)).samples:
            raise self._missing()
        found = read_layout(tree, "recording", validate=not self.holdout)
        if odd := [name for name in found.names if name not in self._names]:
            raise LayoutError(f"{folder} has the class {odd[0]!r}, but N-MNIST has only 0 to 9.")
        splits = {k: [(x, int(found.names[y])) for x, y in v] for k, v in found.splits.items()}
        return Layout.of(folder, self._names, splits, found.notes)

    def read_former_layout(self) -> Layout | None:
        if self.source is not _SOURCES["nmnist"] or (folder := self._folder()) is None:
            return None
        return Layout(folder, *found) if (found := former_events(folder)) else None

    def load(self) -> tuple[Samples, ...]:
        if layout := self.layout:
            parts = [self._nmnist(x) for x in (layout.train, layout.test, layout.val) if x]
            self.tell(layout.describe("recording"))
        else:
            parts = [self._shd(train) for train in (True, False)]
            train, test = ([label for _, label in part.files.values()] for part in parts)
            self.tell(describe("recordings in SHD", self._names, {"train": train, "test": test}))
        count = len(parts[0].files)
        surveyed = survey(list(parts[0].files), _SURVEYED)
        usual = median_low(_seconds(_read_events(parts[0], at)) for at in surveyed)
        steps, remedy = 1000 * usual / self.step_ms, "Use a larger --data.step_ms"
        require_batch_memory(min(self.batch_size, count), steps, self.features, remedy)
        return tuple(self._samples(part, usual) for part in parts)

    @property
    def _names(self) -> list[str]:
        return [str(label) for label in range(self.classes)]

    def _missing(self) -> FileNotFoundError:
        return FileNotFoundError(
            f"{self.source.tonic_class} needs {' and '.join(self.source.parts)} in {self.root}, "
            "unpacked. Give their folder as --data.root, or add --data.download true."
        )

    def _tonic_class(self) -> Any:
        return getattr(
            import_extra("tonic.datasets", "events", "Event data"), self.source.tonic_class
        )

    def _folder(self) -> Path | None:
        folders = self.root / self.source.tonic_class, self.root
        return next(
            (x for x in folders if all(find_file(x, part).exists() for part in self.source.parts)),
            None,
        )

    def _nmnist(self, files: Labelled) -> _Part:
        read = import_extra("tonic.io", "events", "Event data").read_mnist_file
        dtype = self._tonic_class().dtype
        # Samples are read as they are needed, but a cut can be seen at once.
        for file, _ in files:
            with blaming(file, REPLACE_IT):
                if not (size := file.stat().st_size) or size % _EVENT_BYTES:
                    raise ValueError(f"{size:,} bytes are no whole events")
        # Tonic also counts the hidden files that a Mac leaves.
        labels = dict(files)
        hidden = [x for folder in {file.parent for file in labels} for x in folder.glob(".*bin")]
        listing = sorted([*labels, *hidden])
        numbered = {at: (file, labels[file]) for at, file in enumerate(listing) if file in labels}
        return _Part(numbered, lambda at: read(str(listing[at]), dtype=dtype))

    def _shd(self, train: bool) -> _Part:
        if (folder := self._folder()) is None:
            raise self._missing()
        file, stock = find_file(folder, self.source.parts[not train]), self._tonic_class()
        # Tonic would download again unless its own folder has the archive beside the whole set.
        location = property(lambda _: str(file.parent), lambda *_: None)
        in_place = {"download": lambda _: None, "location_on_system": location}
        in_place["data_filename"] = property(lambda _: file.name, lambda *_: None)
        with blaming(file), import_extra("h5py", "events", "Event data").File(file) as contents:
            split = type("InPlace", (stock,), in_place)(str(folder), train=train)
            labels = contents["labels"][:].astype(int).tolist()
            if not labels or len(labels) != len(contents["spikes/times"]):
                raise ValueError(
                    f"{len(labels):,} labels for {len(contents['spikes/times']):,} samples"
                )
            if min(labels) < 0 or max(labels) >= self.classes:
                raise ValueError(f"labels outside 0 to {self.classes - 1}")
        return _Part({at: (file, x) for at, x in enumerate(labels)}, lambda at: split[at][0])

    def _samples(self, part: _Part, usual_seconds: float) -> Samples:
        size = self._tonic_class().sensor_size

        def read(key: int) -> tuple[Tensor, int]:
            (file, label), events = part.files[key], _read_events(part, key)
            with blaming(file):
                if _seconds(events) > longest_allowed(usual_seconds):
                    raise ValueError(
                        f"a sample lasts {_seconds(events):,.0f} s, far longer than the usual "
                        f"{usual_seconds:.2g} s"
                    )
                return self._counted(events, size), label

        return Samples(read, np.array(list(part.files)))

    def _counted(self, events: np.ndarray, size: tuple[int, int, int]) -> Tensor:
        """Channels are ordered as in Tonic's frames, whose last one would lose the final event."""
        width, height, polarities = size
        steps = (events["t"] // (1000 * self.step_ms)).astype(np.int64)
        rows, signs = events["y"] if height > 1 else 0, events["p"] if polarities > 1 else 0
        shape = steps.max() + 1, polarities, height, width
        places = np.ravel_multi_index((steps, signs, rows, events["x"]), shape)
        counts = np.bincount(places, minlength=np.prod(shape))
        return torch.from_numpy(counts.astype(np.float32)).view(-1, self.features)


def _read_events(part: _Part, at: int) -> np.ndarray:
    with blaming(part.files[at][0]):
        if not len(events := part.events(at)):
            raise ValueError("a sample has no events")
        return events


def _seconds(events: np.ndarray) -> float:
    return float(events["t"].max()) / 1e6
