"""Decoding a sound file to its end.

libsndfile reads a file whose length it knows. FFmpeg, through PyAV, reads the others: formats such
as AAC, and MP3 or FLAC that went to a pipe, where libsndfile would stop at a guess.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsal.checks import import_extra

from ..folders.tree import FileKind
from ..formats import REPLACE_IT, DamagedFileError
from . import truncation

_SUFFIXES = (
    ".wav .wave .bwf .w64 .rf64 .flac .ogg .oga .opus .spx .aif .aiff .aifc .au .snd .caf .sph "
    ".nist .voc .sf .ircam .paf .avr .svx .8svx .mp3 .mp2 .mpga .m4a .m4b .m4r .mp4 .mov .3gp .3ga "
    ".aac .ac3 .amr .awb .webm .weba .mka .mkv .wma .wv .ape .tta"
)
_SIGNATURE = re.compile(
    rb"(RIFF|RF64)....WAVE|fLaC|OggS|FORM....AIF|ID3[\2-\4]|\.snd|caff\0|NIST_1A|....ftypM4A",
    re.DOTALL,
)
SOUND_FILES = FileKind("recording", frozenset(_SUFFIXES.split()), _SIGNATURE)

# libsndfile's count of samples for a stream that does not state it is close to 2^63.
_UNKNOWN_LENGTH = 2**62
# An MP3's header also says how much padding to drop, which is up to this many samples.
_MP3_PADDING = 3 * 1152
# FFmpeg takes the length of these formats from their headers, and estimates that of others.
_STATE_THEIR_LENGTH = ("flac", "wv", "ape", "tta")
_CUT, _DAMAGED = "is cut short", "is damaged or cut short, or is no sound file"


class SoundFile(NamedTuple):
    """A file that has been measured, and not yet decoded."""

    path: Path
    seconds: float
    needs_ffmpeg: bool

    def decode(self, max_seconds: float | None = None) -> tuple[np.ndarray, int]:
        """Return the mean of the channels, up to ``max_seconds``, and the samples in a second.

        Raises:
            DamagedFileError: if the stream breaks off.
        """
        if self.needs_ffmpeg:
            return _by_ffmpeg(self.path, max_seconds or math.inf)
        soundfile = _library("soundfile")
        try:
            with self.path.open("rb") as stream, soundfile.SoundFile(stream) as sound:
                count = int(min(sound.frames, (max_seconds or math.inf) * sound.samplerate))
                samples = sound.read(count, dtype="float64", always_2d=True).mean(1)
        except (soundfile.SoundFileError, ValueError) as error:
            raise damaged(self.path, f"{_CUT} or damaged") from error
        if len(samples) < count:
            raise damaged(self.path, _CUT)
        return samples, sound.samplerate


def measure(file: Path) -> SoundFile:
    """Find the length of a recording without holding its samples.

    Raises:
        DamagedFileError: if the file is empty, cut short or no sound file.
    """
    if not file.exists():
        raise damaged(file, "is a link to nothing" if file.is_symlink() else "does not exist")
    if not file.stat().st_size:
        raise damaged(file, "is empty")
    if truncation.container_is_cut(file):
        raise damaged(file, _CUT)
    # libsndfile's MP3 decoder would print its own complaints, so FFmpeg looks first.
    if _may_be_mp3(file) and (mp3 := _measure_mp3(file)):
        return mp3
    header = _header(file)
    if header and truncation.log_says_cut(header.extra_info):
        raise damaged(file, _CUT)
    if header and 0 < header.frames < _UNKNOWN_LENGTH and not truncation.is_chained_ogg(file):
        return SoundFile(file, header.duration, needs_ffmpeg=False)
    with _ffmpeg_stream(file, "is empty" if header and not header.frames else _DAMAGED) as stream:
        seconds, last = _packets(stream)
        stated = float((stream.duration or 0) * stream.time_base)
        name = stream.container.format.name
    # The frames of AC-3 have one size, but for a word of padding.
    if (name in _STATE_THEIR_LENGTH and stated > seconds + 0.01) or (
        name == "ac3" and last and len(last[-1]) < len(last[0]) - 2
    ):
        raise damaged(file, _CUT)
    return SoundFile(file, seconds, needs_ffmpeg=True)


def damaged(file: Path, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{file} {cause}. {REPLACE_IT}")


def _library(name: str) -> Any:
    return import_extra(name, "speech", "Reading recordings")


def _header(file: Path) -> Any:
    """Return what libsndfile knows of a file, or None if it cannot open it."""
    soundfile = _library("soundfile")
    try:
        with file.open("rb") as stream:
            return soundfile.info(stream)
    except (soundfile.SoundFileError, ValueError):
        return None


def _may_be_mp3(file: Path) -> bool:
    with file.open("rb") as stream:
        return file.suffix.lower() == ".mp3" or stream.read(3).startswith((b"ID3", b"\xff"))


def _measure_mp3(file: Path) -> SoundFile | None:
    """Return None if the file is something else after all."""
    with _ffmpeg_stream(file, _DAMAGED) as stream:
        if stream.container.format.name != "mp3":
            return None
        (seconds, last), rate = _packets(stream), stream.rate
        stated = float((stream.duration or 0) * stream.time_base)
    has_length, samples = truncation.mp3_has_length(file), round(seconds * rate)
    if has_length and stated > seconds + 0.001:
        raise damaged(file, _CUT)
    header = _header(file) if has_length else None
    # Files that were joined have the header of the first alone.
    if header and header.frames >= samples - _MP3_PADDING:
        return SoundFile(file, header.duration, needs_ffmpeg=False)
    if last and truncation.mp3_frame_is_cut(last[-1], rate):
        raise damaged(file, _CUT)
    is_guessed_rightly = not has_length and (header := _header(file)) and header.frames == samples
    return SoundFile(file, seconds, needs_ffmpeg=not is_guessed_rightly)


@contextmanager
def _ffmpeg_stream(file: Path, cause: str) -> Iterator[Any]:
    """Open the first audio stream. Any error of FFmpeg's is reported with this ``cause``."""
    av = _library("av")
    # A playlist could otherwise make FFmpeg open other files, or the network.
    options = {"protocol_whitelist": "none"}
    try:
        with file.open("rb") as raw, av.open(raw, options=options, metadata_errors="ignore") as box:
            if not box.streams.audio or box.streams.audio[0].codec_context is None:
                raise damaged(file, "has no sound that can be read")
            yield box.streams.audio[0]
    except PermissionError:
        raise
    except (av.FFmpegError, OSError) as error:
        raise damaged(file, cause) from error


def _packets(stream: Any) -> tuple[float, list[bytes]]:
    """Return the seconds in all packets, and the last two packets."""
    ticks = 0
    last: list[Any] = []
    for packet in stream.container.demux(stream):
        if packet.size:
            ticks, last = ticks + (packet.duration or 0), [*last[-1:], packet]
    return float(ticks * stream.time_base), [bytes(packet) for packet in last]


def _by_ffmpeg(file: Path, max_seconds: float) -> tuple[np.ndarray, int]:
    parts, count = [np.zeros(0)], 0
    with _ffmpeg_stream(file, f"{_CUT} or damaged") as stream:
        rate, is_mp3 = stream.rate, stream.container.format.name == "mp3"
        if stream.codec_context.name == "flac":
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
        for packet in stream.container.demux(stream):
            for frame in _frames(packet, is_mp3):
                if count and frame.rate != rate:
                    raise damaged(file, "changes its sampling rate midway")
                values, rate = frame.to_ndarray().astype(np.float64), frame.rate
                channels = values if frame.format.is_planar else values.reshape(frame.samples, -1).T
                parts.append(channels.mean(0))
                count += frame.samples
            if count and count >= max_seconds * rate:
                break
    return np.concatenate(parts)[: int(min(count, max_seconds * (rate or 1)))], rate or 1


def _frames(packet: Any, is_mp3: bool) -> list[Any]:
    try:
        return list(packet.decode())
    except _library("av").InvalidDataError:
        # Tags lie between and after the frames of an MP3, and arrive as packets too.
        if is_mp3 and not bytes(packet).startswith(b"\xff"):
            return []
        raise
