"""Spoken digits, named as in the Free Spoken Digit Dataset."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsal.checks import whole_number

from ..formats import CLASSES
from .audio import log_mel, read_sound
from .module import Samples, Sequences

_SUFFIXES = (".wav", ".wave", ".flac", ".ogg", ".aif", ".aiff", ".mp3")
_NAME = re.compile(r"(\d)_.+_(\d+)")
_TEST_TAKES = 5
_MOST_BANDS = 64


class Speech(Sequences):
    """Recordings as log-mel bands, 100 steps a second. Takes 0 to 4 are the test split.

    Args:
        root: a folder with files named digit_speaker_take.wav, at any depth.
        bands: of each step.
        batch_size: recordings in a batch, for each process.
        augment: stretch in time, shift in pitch, and mask some bands and steps at random.
        holdout: training recordings set aside for validation. With 0, the test split is watched.
    """

    changeable_on_resume = ("root", "batch_size", "augment")
    classes = CLASSES

    def __init__(
        self,
        root: str | None = None,
        bands: int = 40,
        batch_size: int = 32,
        augment: bool = True,
        holdout: int = 0,
    ) -> None:
        super().__init__(batch_size, holdout)
        self.root, self.features = root, whole_number("bands", bands, 8, _MOST_BANDS)
        self.augmentation = _distorted if augment else None

    def load(self) -> tuple[Samples, Samples]:
        files = _recordings(self.root)
        is_test = np.array([take < _TEST_TAKES for _, take in files.values()])
        if is_test.all() or not is_test.any():
            raise ValueError(
                f"{self.root} has no recording for {'training' if is_test.any() else 'testing'}. "
                f"Takes 0 to {_TEST_TAKES - 1} are the test split, and later ones train."
            )
        sounds = [log_mel(read_sound(file), self.features) for file in files]
        training = torch.cat([x for x, tests in zip(sounds, is_test, strict=True) if not tests])
        mean, spread = training.mean(0), training.std(0).clamp(min=0.01)
        scaled = [
            ((x - mean) / spread, digit)
            for x, (digit, _) in zip(sounds, files.values(), strict=True)
        ]
        train, test = (Samples(scaled.__getitem__, np.flatnonzero(x)) for x in (~is_test, is_test))
        return train, test


def _recordings(root: str | None) -> dict[Path, tuple[int, int]]:
    """Each file's digit and take, in an order that its format and folder do not change."""
    if root is None or not (folder := Path(root).expanduser()).is_dir():
        raise NotADirectoryError(
            f"--data.root must name a folder of recordings, but is {root!r}. Unpack the Free "
            "Spoken Digit Dataset (github.com/Jakobovski/free-spoken-digit-dataset), and give that."
        )
    found = {}
    for file in sorted(folder.rglob("*"), key=lambda each: (each.stem.lower(), each)):
        is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        if file.suffix.lower() in _SUFFIXES and not is_hidden and not file.is_dir():
            if not (name := _NAME.fullmatch(file.stem)):
                raise ValueError(
                    f"{file} has no label. Name it digit_speaker_take, as 7_theo_12.wav."
                )
            found[file] = int(name[1]), int(name[2])
    if not found:
        raise FileNotFoundError(f"There is no recording ({', '.join(_SUFFIXES)}) in {folder}.")
    return found


def _distorted(sound: Tensor, generator: np.random.Generator) -> Tensor:
    steps, bands = max(round(len(sound) * generator.uniform(0.75, 1.25)), 2), sound.shape[1]
    sound = functional.interpolate(sound.T[None], steps, mode="linear")[0].T
    sound = sound[:, (torch.arange(bands) + int(generator.integers(-1, 2))).clamp(0, bands - 1)]
    for dim, size in enumerate((steps, bands)):
        width = int(generator.integers(size // 7 + 1))
        sound.narrow(dim, int(generator.integers(size - width + 1)), width).zero_()
    return sound
