"""From a sound file, however it was saved, to log-mel bands."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsal.extras import import_extra

from ..formats import DamagedFileError

RATE = 8000
#: In samples: 32 ms, every 10 ms.
_WINDOW, HOP = 256, 80
# Resampling dulls what lies just under half the rate.
_LOWEST_HZ, _HIGHEST_HZ = 50, 3600
# Below the loudest band. Anything fainter depends on the file's bits more than on the speaker.
_FLOOR_DB, _SILENCE_DB = -50, -35
# What a program writes as the size while it does not know it yet.
_UNKNOWN_SIZES = 2**31 - 2**16


def read_sound(file: Path) -> Tensor:
    """Mono at 8 kHz, with a mean of 0 and a peak of 1."""
    soundfile, soxr = (
        import_extra(name, "speech", "Reading recordings") for name in ("soundfile", "soxr")
    )
    try:
        with file.open("rb") as stream, soundfile.SoundFile(stream) as sound:
            samples = sound.read(dtype="float64", always_2d=True).mean(1)
            rate, notes, frames = sound.samplerate, sound.extra_info, sound.frames
    except (soundfile.SoundFileError, ValueError) as error:
        cause = "is empty" if not file.stat().st_size else "is damaged, or is no sound file"
        raise _damaged(file, cause) from error
    # libsndfile reads what there is of a file that was cut short, and only makes a note of it.
    sizes = re.findall(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", notes)
    if len(samples) < frames or any(int(has) < int(said) < _UNKNOWN_SIZES for said, has in sizes):
        raise _damaged(file, "is cut short")
    if not np.isfinite(samples).all():
        raise _damaged(file, "has NaN or infinite samples")
    if len(samples) * RATE < HOP * rate or not np.ptp(samples):
        raise _damaged(file, "is empty, or holds only silence")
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


def _damaged(file: Path, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{file} {cause}. Replace it, or take it out of the folder.")
