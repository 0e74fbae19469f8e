"""From a sound file, however it was saved, to log-mel bands."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import import_extra

from .sound_files import SoundFile, damaged, measure

RATE = 8000
#: In samples: 32 ms, every 10 ms.
_WINDOW, HOP = 256, 80
# Resampling dulls what lies just under half the rate.
_LOWEST_HZ, _HIGHEST_HZ = 50, 3600
# Below the loudest band. Anything fainter depends on the file's bits more than on the speaker.
_FLOOR_DB, _SILENCE_DB = -50, -35


def read_sound(file: Path | SoundFile, max_seconds: float | None = None) -> Tensor:
    """Read a recording as mono at 8 kHz, with a mean of 0 and a peak of 1.

    Args:
        file: in any format that libsndfile or FFmpeg can read.
        max_seconds: read no more than this from its start.

    Returns:
        The samples, of shape ``(time,)``.

    Raises:
        DamagedFileError: if the file is empty, silent, cut short or damaged.
    """
    soxr = import_extra("soxr", "speech", "Reading recordings")
    sound = file if isinstance(file, SoundFile) else measure(Path(file))
    samples, rate = sound.decode(max_seconds)
    if not np.isfinite(samples).all():
        raise damaged(sound.path, "has NaN or infinite samples")
    if len(samples) * RATE < HOP * rate or not np.ptp(samples):
        where = (
            f" in its first {max_seconds:g} s" if sound.seconds > (max_seconds or np.inf) else ""
        )
        raise damaged(sound.path, f"is empty, or holds only silence{where}")
    samples = samples - samples.mean()
    samples = samples / np.abs(samples).max()
    return torch.from_numpy(samples if rate == RATE else soxr.resample(samples, rate, RATE)).float()


def log_mel(sound: Tensor, bands: int) -> Tensor:
    """``(time, bands)``, from 0 at the floor to 1 at the loudest, without silence at the ends."""
    window = torch.hann_window(_WINDOW)
    spectra = torch.stft(
        sound, _WINDOW, HOP, window=window, pad_mode="constant", return_complex=True
    )
    power = spectra.abs().square().T @ _triangles(bands)
    levels = 10 * (power / power.max()).clamp(min=10 ** (_FLOOR_DB / 10)).log10()
    (heard,) = (levels.amax(1) > _SILENCE_DB).nonzero(as_tuple=True)
    return 1 - levels[max(int(heard[0]) - 3, 0) : int(heard[-1]) + 4] / _FLOOR_DB


@cache
def _triangles(bands: int) -> Tensor:
    mels = (1 + torch.fft.rfftfreq(_WINDOW, 1 / RATE) / 700).log()
    ends = np.log1p(np.array([_LOWEST_HZ, _HIGHEST_HZ]) / 700)
    centres = torch.linspace(ends[0], ends[1], bands + 2)
    return (1 - (mels[:, None] - centres[1:-1]).abs() / (centres[1] - centres[0])).clamp(min=0)
