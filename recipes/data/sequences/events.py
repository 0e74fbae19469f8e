"""Event data, read by Tonic and counted in steps of equal length."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import one_of, positive
from torchsal.extras import import_extra

from ..catalog import DOWNLOADS
from ..formats import blaming
from .module import Samples, Sequences

# Beyond this, a time stamp is taken for damage.
_MOST_STEPS = 100_000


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


class Events(Sequences):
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
        name = one_of("dataset", dataset.replace("-", "").replace("_", ""), tuple(_SOURCES))
        self.source, self.step_ms = _SOURCES[name], positive("step_ms", step_ms)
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

    def load(self) -> tuple[Samples, Samples]:
        if (folder := self._folder()) is None:
            raise FileNotFoundError(
                f"{self.source.tonic_class} needs {' and '.join(self.source.parts)} in "
                f"{self.root}, unpacked. Give their folder as --data.root, or add "
                "--data.download true."
            )
        return self._split(folder, train=True), self._split(folder, train=False)

    def _tonic_class(self) -> Any:
        return getattr(
            import_extra("tonic.datasets", "events", "Event data"), self.source.tonic_class
        )

    def _folder(self) -> Path | None:
        folders = self.root / self.source.tonic_class, self.root
        return next(
            (x for x in folders if all((x / part).exists() for part in self.source.parts)), None
        )

    def _split(self, folder: Path, train: bool) -> Samples:
        # Tonic would download again unless its own folder has the archive beside the whole set.
        location = property(lambda _: str(folder), lambda *_: None)
        in_place = {"download": lambda _: None, "location_on_system": location}
        part = folder / self.source.parts[not train]
        with blaming(part):
            split = type("InPlace", (self._tonic_class(),), in_place)(str(folder), train=train)
            keys = [
                at
                for at in range(len(split))
                if not (split.data and Path(split.data[at]).name.startswith("."))
            ]
            if not keys:
                raise ValueError("it has no samples")

        def read(key: int) -> tuple[Tensor, int]:
            with blaming(Path(split.data[key]) if split.data else part):
                events, label = split[key]
                if not 0 <= label < self.classes:
                    raise ValueError(f"the label {label} is outside 0 to {self.classes - 1}")
                return self._counted(events, split.sensor_size), int(label)

        return Samples(read, np.array(keys))

    def _counted(self, events: np.ndarray, size: tuple[int, int, int]) -> Tensor:
        """Channels are ordered as in Tonic's frames, whose last one would lose the final event."""
        if not len(events):
            raise ValueError("a sample has no events")
        width, height, polarities = size
        steps = (events["t"] // (1000 * self.step_ms)).astype(np.int64)
        rows, signs = events["y"] if height > 1 else 0, events["p"] if polarities > 1 else 0
        shape = min(steps.max() + 1, _MOST_STEPS), polarities, height, width
        places = np.ravel_multi_index((steps, signs, rows, events["x"]), shape)
        counts = np.bincount(places, minlength=np.prod(shape))
        return torch.from_numpy(counts.astype(np.float32)).view(-1, self.features)
