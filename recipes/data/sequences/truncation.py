"""Whether a sound file ends before its container says it does.

The audio libraries read what there is of such a file, and do not complain.
"""

import mmap
import re
from pathlib import Path

_ASF_HEADER = bytes.fromhex("3026b2758e66cf11")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_OGG_FIRST_PAGE, _OGG_LAST_PAGE = 2, 4
# From here on, a size is what a program writes to a pipe while it does not know the true one.
_UNKNOWN_SIZES = 0x7F000000
# The kilobits a second of each index, in layer III of MPEG-1 and of the later versions.
_MP3_KBITS = (
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
)


def container_is_cut(file: Path) -> bool:
    """Check an Ogg, MP4, Matroska, CAF, ASF or SPHERE file. Any other passes."""
    with _mapped(file) as data:
        if data[:4] == b"OggS":
            return _ogg_streams(data) is None
        if data[4:8] == b"ftyp":
            return _mp4_end(data) > len(data)
        if data[:4] == b"\x1a\x45\xdf\xa3":
            return _matroska_end(data) > len(data)
        if data[:4] == b"caff":
            return _caf_end(data) > len(data)
        if data[:8] == _ASF_HEADER and (at := data.find(_ASF_PROPERTIES)) > 0:
            return int.from_bytes(data[at + 40 : at + 48], "little") > len(data)
        return data[:7] == b"NIST_1A" and _sphere_end(data[:1024]) > len(data)


def is_chained_ogg(file: Path) -> bool:
    """Whether it holds several streams, of which libsndfile would read only the first."""
    with _mapped(file) as data:
        return data[:4] == b"OggS" and (_ogg_streams(data) or 0) > 1


def log_says_cut(log: str) -> bool:
    """Check the log that libsndfile keeps as it opens a WAV, AIFF, AU or similar file."""
    # Programs often get the outer size wrong, so it counts only if the log has no other.
    chunks = "data|SSND" if re.search(r"(data|SSND) : ", log) else "RIFF|FORM"
    pattern = rf"(?:{chunks}|riff|Riff size|Data Size) +: (\d+) \(should be (\d+)\)"
    sizes = re.findall(pattern, log)
    is_short = any(int(has) < int(said) < _UNKNOWN_SIZES for said, has in sizes)
    return is_short or "Seems to be a truncated file" in log


def mp3_has_length(file: Path) -> bool:
    """Whether its first frame is a header that counts the others."""
    with _mapped(file) as data:
        at = 0
        while data[at : at + 3] == b"ID3":
            at += 10 + sum(x << 7 * n for n, x in enumerate(data[at + 6 : at + 10][::-1]))
        at = max(data.find(b"\xff", at), 0)
        # A header that went to a pipe has a count of zero.
        return bool(re.search(rb"(?s)(Xing|Info)\0\0\0.(?!\0{4})|VBRI", data[at : at + 64]))


def mp3_frame_is_cut(frame: bytes, rate: int) -> bool:
    """Whether a frame of layer III is shorter than its own header says."""
    if len(frame) < 4 or frame[0] != 0xFF or frame[1] & 0xE6 != 0xE2:
        return False
    is_mpeg1 = frame[1] >> 3 & 3 == 3
    kbits = _MP3_KBITS[is_mpeg1][frame[2] >> 4]
    return len(frame) < (144_000 if is_mpeg1 else 72_000) * kbits // rate + (frame[2] >> 1 & 1)


def _mapped(file: Path) -> mmap.mmap:
    with file.open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


def _ogg_streams(data: mmap.mmap) -> int | None:
    """Count the streams, or return None unless the file ends with a whole last page."""
    at = streams = flags = 0
    while data[at : at + 4] == b"OggS":
        if at + 27 > len(data):
            return None
        flags, segments = data[at + 5], data[at + 26]
        streams += bool(flags & _OGG_FIRST_PAGE)
        at += 27 + segments + sum(data[at + 27 : at + 27 + segments])
    return streams if at <= len(data) and flags & _OGG_LAST_PAGE else None


def _mp4_end(data: mmap.mmap) -> int:
    at = 0
    while at + 8 <= len(data) and data[at + 4 : at + 8].isalnum() and data[at : at + 3] != b"TAG":
        size = int.from_bytes(data[at : at + 4])
        size = int.from_bytes(data[at + 8 : at + 16]) if size == 1 else size
        if size < 8:  # The last box may leave its size open.
            break
        at += size
    return at


def _matroska_end(data: mmap.mmap) -> int:
    """An element is an identifier and a size, each with its own length in its leading zeros."""
    at = 0
    while at < len(data) and data[at]:
        at += 9 - data[at].bit_length()
        if at >= len(data):
            return at + 1
        width = 9 - data[at].bit_length()
        unknown = (1 << 7 * width) - 1
        size = int.from_bytes(data[at : at + width]) & unknown
        # A browser leaves the outer sizes unknown, and then the elements inside are checked.
        at += width + (0 if size == unknown else size)
    return at


def _caf_end(data: mmap.mmap) -> int:
    at = 8
    while at + 12 <= len(data):
        if (size := int.from_bytes(data[at + 4 : at + 12], signed=True)) < 0:
            break
        at += 12 + size
    return at


def _sphere_end(header: bytes) -> int:
    if re.search(rb"shorten|wavpack|shortpack", header):
        return 0
    fields = dict(re.findall(rb"(\w+) -(?:i|s\d+) (\d+)", header))
    count, channels, size = (
        int(fields.get(name, 1)) for name in (b"sample_count", b"channel_count", b"sample_n_bytes")
    )
    return len(header) + count * channels * size
