"""One image file, as a viewer shows it and with all its levels."""

import math
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ..formats import REPLACE_IT, blaming
from .tiff import PHOTOMETRIC, SAMPLE_FORMAT, is_tiff, pillow_misreads, read_tiff
from .tree import FileKind

# Pillow only identifies these, or runs another program for them.
_NOT_READ = {"BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF"}
_SIGNATURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0\0\0\0", re.DOTALL
)
# Maps mark missing pixels with the most negative float.
_NO_DATA = 1e30


def image_files() -> FileKind:
    """Return the kind of file that the installed Pillow can read, with any of its plugins."""
    formats = _formats()
    suffixes = {x for x, name in Image.registered_extensions().items() if name in formats}
    return FileKind("image", suffixes | {".mpo"}, _SIGNATURE)


def _formats() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in _NOT_READ]


class Picture(NamedTuple):
    """An upright image."""

    #: In 8 bits of grey or RGB, on white. For a deep image, the upper 8 of 16 bits.
    shallow: Image.Image
    #: The stored values (height, width, channels), if 8 unsigned bits cannot hold them.
    deep: np.ndarray | None
    #: For a deep image with transparency, from 0 to 1 and (height, width, 1).
    opacity: np.ndarray | None
    has_more_frames: bool
    #: Whether it has a shape in its transparency alone, which cannot be seen on white.
    vanishes: bool


def open_picture(file: Path) -> Picture:
    """Read the first frame of an image file.

    Raises:
        DamagedFileError: if it is cut short, damaged, or of a kind that cannot be read.
    """
    with blaming(file, REPLACE_IT):
        return _by_pillow(file) or _deep_picture(*read_tiff(file))


def _by_pillow(file: Path) -> Picture | None:
    """Return None for a TIFF that Pillow cannot read rightly."""
    try:
        stored: Any = Image.open(file, formats=_formats())
    except UnidentifiedImageError as error:
        if is_tiff(file):
            return None
        raise ValueError("Pillow finds no image in it") from error
    with stored:
        if pillow_misreads(stored):
            return None
        if (colours := _deep_ppm_colours(stored)) is not None:
            return _deep_picture(colours, None, False, False)
        raw_mode = _raw_mode(stored.tile[0]) if stored.tile else ""
        tags = dict(getattr(stored, "tag_v2", {}))
        # A camera's MPO file is a photograph with a preview.
        has_more_frames = stored.format != "MPO" and getattr(stored, "is_animated", False)
        image = _upright(stored)
        if image.mode.startswith(("I", "F")) or (image.mode == "L" and _is_signed(tags)):
            deep = _grey_values(image, tags)[..., None]
            return _deep_picture(deep, None, tags.get(PHOTOMETRIC) == 0, has_more_frames)
        shallow, vanishes = _on_white(image)
        if not re.fullmatch(r"(RGB[AX]?|LA);16[BLN]", raw_mode):
            return Picture(shallow, None, None, has_more_frames, vanishes)
        values = np.asarray(image).astype(np.uint16) << 8 | _low_bytes(file, raw_mode)
        opacity = values[..., 3:] / 65535 if image.mode == "RGBA" else None
        return Picture(shallow, values[..., :3], opacity, has_more_frames, vanishes)


def _deep_picture(
    values: np.ndarray, opacity: np.ndarray | None, is_zero_white: bool, has_more_frames: bool
) -> Picture:
    is_float = values.dtype.kind == "f"
    if is_float:
        values = values.astype(np.promote_types(values.dtype, np.float32))
        values = np.where(np.abs(values) < _NO_DATA, values, np.nan)
    if is_zero_white:
        values = -values if is_float else -values.astype(np.int64)
    levels = np.nan_to_num(values) / 257
    if opacity is not None:
        levels = levels * opacity + 255 * (1 - opacity)
    rounded = levels.round().clip(0, 255).astype(np.uint8)
    shallow = Image.fromarray(rounded if rounded.shape[2] == 3 else rounded[..., 0])
    return Picture(shallow, values, opacity, has_more_frames, False)


def _upright(stored: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(stored)
    assert image
    return image


def _on_white(image: Image.Image) -> tuple[Image.Image, bool]:
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if not image.has_transparency_data:
        return image.convert(mode), False
    clear = image.convert("RGBA")
    flat = Image.alpha_composite(Image.new("RGBA", image.size, "white"), clear).convert(mode)
    return flat, bool(np.asarray(flat).min() == 255 and np.ptp(np.asarray(clear)[..., 3]))


def _is_signed(tags: dict[int, Any]) -> bool:
    return tags.get(SAMPLE_FORMAT, (1,))[0] == 2


def _grey_values(image: Image.Image, tags: dict[int, Any]) -> np.ndarray:
    """Pillow ignores a TIFF's word on the sign of 8 and 32 bits."""
    values = np.asarray(image)
    if image.mode == "L":
        values = values.view(np.int8)
    elif image.mode == "I" and tags and not _is_signed(tags):
        values = values.view(np.uint32)
    return values


def _deep_ppm_colours(stored: Any) -> np.ndarray | None:
    """Read a binary PPM of more than 8 bits, which Pillow would round to 8, on a scale of 16."""
    if (stored.format, stored.mode) != ("PPM", "RGB"):
        return None
    ((decoder, _, offset, arguments),) = stored.tile
    if decoder != "ppm" or (white := arguments[-1]) < 256:
        return None
    shape = stored.height, stored.width, 3
    values = np.fromfile(stored.filename, ">u2", math.prod(shape), offset=offset).reshape(shape)
    return (np.minimum(values, white) * (65535 / white)).round().astype(np.uint16)


def _raw_mode(tile: Any) -> str:
    arguments = tile[3]
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _low_bytes(file: Path, raw_mode: str) -> np.ndarray:
    """Return the lower bytes of 16-bit colours.

    Pillow keeps only the upper ones, which leaves a 12-bit camera 16 levels. Told that the file has
    the opposite byte order, it keeps the others.
    """
    is_big = raw_mode[-1] == "B" or (raw_mode[-1] == "N" and sys.byteorder == "big")
    # Grey with opacity has no such twin, but its four bytes can be read as four channels.
    swapped = "RGBA" if raw_mode == "LA;16B" else raw_mode[:-1] + ("L" if is_big else "B")
    stored: Any = Image.open(file)
    with stored:
        stored.tile = [
            tile._replace(args=swapped if isinstance(tile.args, str) else (swapped, *tile.args[1:]))
            for tile in stored.tile
        ]
        low = np.asarray(_upright(stored))
    return low[..., [1, 1, 1, 3]] if swapped == "RGBA" else low
