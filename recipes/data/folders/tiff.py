"""The TIFF files that Pillow cannot read, or would read wrongly. tifffile reads those."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsal.checks import import_extra

PHOTOMETRIC, SAMPLE_FORMAT = 262, 339
_BITS, _COMPRESSION, _ORIENTATION, _CHANNELS, _PLANAR = 258, 259, 274, 277, 284
_ZERO_IS_WHITE, _ZERO_IS_BLACK, _RGB = 0, 1, 2
_PREMULTIPLIED_ALPHA, _ALPHA = 1, 2


class Tiff(NamedTuple):
    """The first page, upright."""

    #: The stored values, (height, width, 1 or 3).
    values: np.ndarray
    #: From 0 to 1 and (height, width, 1), if there is transparency.
    opacity: np.ndarray | None
    is_zero_white: bool
    has_more_pages: bool


def is_tiff(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def pillow_misreads(image: Any) -> bool:
    """Whether Pillow, which has opened this image, would return wrong values without an error.

    It takes 8 bits of each channel where the channels are stored one after another. And it swaps
    the bytes of compressed big-endian floats and signed integers twice.
    """
    tags = getattr(image, "tag_v2", None)
    if tags is None or max(tags.get(_BITS, (1,))) <= 8:
        return False
    has_planes = tags.get(_PLANAR) == 2 and tags.get(_CHANNELS, 1) > 1
    is_swapped = tags.prefix == b"MM" and tags.get(_COMPRESSION, 1) != 1
    return has_planes or (is_swapped and image.mode in ("I", "F"))


def read_tiff(file: Path) -> Tiff:
    """Read a grey or RGB file, with or without transparency. Any other raises ``ValueError``."""
    # The caller puts these messages after "is truncated or damaged".
    tifffile = import_extra("tifffile", "tiff", "or else it is a kind of TIFF that")
    with tifffile.TiffFile(file) as stored:
        page, has_more_pages = stored.pages.first, len(stored.pages) > 1
        # The axes are separate channels, depth, height, width and interleaved channels.
        planes = page.asarray(squeeze=False)
        orientation = page.tags.valueof(_ORIENTATION, 1)
    values = _upright(np.concatenate(list(planes[:, 0]), axis=2), orientation)
    opacity = None
    if page.extrasamples and page.extrasamples[-1] in (_PREMULTIPLIED_ALPHA, _ALPHA):
        values, opacity = values[..., :-1], _opacity(values[..., -1:])
        if page.extrasamples[-1] == _PREMULTIPLIED_ALPHA:
            values = values / np.where(opacity > 0, opacity, 1).astype(np.float32)
    is_plain = page.photometric in (_ZERO_IS_WHITE, _ZERO_IS_BLACK, _RGB)
    if not is_plain or values.shape[2] not in (1, 3) or values.dtype.kind not in "uif":
        raise ValueError(
            f"or else neither grey nor RGB: it has {values.shape[2]} channels of {values.dtype}"
        )
    has_more_pages = has_more_pages or planes.shape[1] > 1
    return Tiff(values, opacity, page.photometric == _ZERO_IS_WHITE, has_more_pages)


def _opacity(alpha: np.ndarray) -> np.ndarray:
    """Floats are opaque at 1, unless the file counts up to 255 or another value."""
    opaque = max(np.nanmax(alpha), 1) if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max
    return np.nan_to_num(alpha / opaque).clip(0, 1)


def _upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Orientations 5 to 8 are 1 to 4 with rows and columns exchanged."""
    values = values.swapaxes(0, 1) if orientation > 4 else values
    return np.flip(values, ((), (1,), (0, 1), (0,))[(max(orientation, 1) - 1) % 4])
