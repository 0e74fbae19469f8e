"""From a sound file, however it was saved, to log-mel bands. FFmpeg decodes it, through PyAV."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import import_extra

from ..folders.tree import FileKind
from ..formats import REPLACE_IT, DamagedFileError

_SUFFIXES = (
    ".wav .wave .bwf .w64 .rf64 .flac .ogg .oga .opus .spx .aif .aiff .aifc .au .snd .caf .sph "
    ".nist .voc .sf .ircam .avr .svx .8svx .mp3 .mp2 .mpga .m4a .m4b .m4r .mp4 .mov .3gp .3ga "
    ".aac .ac3 .amr .awb .webm .weba .mka .mkv .wma .wv .ape .tta"
)
SOUND_FILES = FileKind(
    "recording",
    frozenset(_SUFFIXES.split()),
    rb"(RIFF|RF64)....WAVE|fLaC|OggS|FORM....AIF|ID3[\2-\4]|\.snd|caff\0|NIST_1A|....ftypM4A",
)
RATE = 8000
#: In samples: 32 ms, every 10 ms.
_WINDOW, HOP = 256, 80
# Resampling dulls what lies just under half the rate.
_LOWEST_HZ, _HIGHEST_HZ = 50, 3600
# Below the loudest band. Anything fainter depends on the file's bits more than on the speaker.
_FLOOR_DB, _SILENCE_DB = -50, -35


def seconds_of(file: Path) -> float:
    """Measure a recording without decoding it. A header may lack the length, or misstate it."""
    with _audio_stream(file) as stream:
        ticks = sum(packet.duration or 0 for packet in stream.container.demux(stream))
        return float(ticks * stream.time_base)


def read_sound(file: Path, max_seconds: float | None = None) -> Tensor:
    """Read a recording as mono at 8 kHz, with a mean of 0 and a peak of 1.

    Args:
        file: in any format that FFmpeg can read.
        max_seconds: read no more than this from its start.

    Returns:
        The samples, of shape ``(time,)``.

    Raises:
        DamagedFileError: if the file is empty or silent, or FFmpeg finds it damaged.
    """
    soxr = import_extra("soxr", "speech", "Reading recordings")
    samples, rate = _decode(Path(file), max_seconds or math.inf)
    if not np.isfinite(samples).all():
        raise _damaged(file, "has NaN or infinite samples")
    if len(samples) * RATE < HOP * rate or not np.ptp(samples):
        where = f" in its first {max_seconds:g} s" if max_seconds else ""
        raise _damaged(file, f"is empty, or holds only silence{where}")
    samples = samples - samples.mean()
    samples = samples / np.abs(samples).max()
    return torch.from_numpy(samples if rate == RATE else soxr.resample(samples, rate, RATE)).float()


def _decode(file: Path, max_seconds: float) -> tuple[np.ndarray, int]:
    """Return the mean of the channels, and the samples in a second."""
    parts, count, rate = [np.zeros(0)], 0, RATE
    with _audio_stream(file) as stream:
        if stream.codec_context.name == "flac":
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
        for frame in _frames(stream):
            if count and frame.rate != rate:
                raise _damaged(file, "changes its sampling rate midway")
            values, rate = frame.to_ndarray().astype(np.float64), frame.rate
            channels = values if frame.format.is_planar else values.reshape(frame.samples, -1).T
            parts.append(channels.mean(0))
            if (count := count + frame.samples) >= max_seconds * rate:
                break
    return np.concatenate(parts)[: int(min(count, max_seconds * rate))], rate


def _frames(stream: Any) -> Iterator[Any]:
    for packet in stream.container.demux(stream):
        try:
            yield from packet.decode()
        except _av().InvalidDataError:
            # Tags lie between and after the frames of an MP3, and arrive as packets too.
            if stream.container.format.name != "mp3":
                raise


@contextmanager
def _audio_stream(file: Path) -> Iterator[Any]:
    av = _av()
    if not file.exists() or not file.stat().st_size:
        raise _damaged(file, "is empty" if file.exists() else "is missing, or a link to nothing")
    # A playlist could otherwise make FFmpeg open other files, or the network.
    options = {"protocol_whitelist": "none"}
    with file.open("rb") as raw:
        try:
            with av.open(raw, options=options, metadata_errors="ignore") as box:
                if not box.streams.audio or box.streams.audio[0].codec_context is None:
                    raise _damaged(file, "has no sound that can be read")
                yield box.streams.audio[0]
        except (av.FFmpegError, OSError) as error:
            raise _damaged(file, "is damaged or cut short, or is no sound file") from error


def _av() -> Any:
    return import_extra("av", "speech", "Reading recordings")


def _damaged(file: Path, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{file} {cause}. {REPLACE_IT}")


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
