"""One image file, as a viewer shows it and with all its levels. OpenImageIO decodes it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import OpenImageIO as oiio
from PIL import Image, ImageOps

from .folders.tree import FileKind
from .formats import REPLACE_IT, DamagedFileError, blaming

# The wheels of OpenImageIO lack these formats, or their grey forms.
_BY_PILLOW = ".avif", ".dds", ".dib", ".pcx", ".qoi", ".tga"
_SUFFIXES = (
    ".apng .bmp .bw .fits .gif .ico .j2c .j2k .jfif .jp2 .jpe .jpeg .jpf .jpg .jpx "
    ".mpo .pbm .pfm .pgm .png .pnm .ppm .psd .rgb .rgba .sgi .tif .tiff .webp"
)
IMAGE_FILES = FileKind(
    "image",
    {*_SUFFIXES.split(), *_BY_PILLOW},
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0\0\0\0",
)
PLAIN, INTEGER, FLOAT = "8-bit", "deep integer", "float"
# A file of a few kilobytes can claim gigabytes of pixels.
_MOST_PIXELS = 180_000_000
# Maps mark missing pixels with the most negative float.
_NO_DATA = 1e30

# Its pool of threads would be missing in a forked worker, and the workers fill the cores anyway.
oiio.attribute("threads", 1)


class Header(NamedTuple):
    #: Upright: the colours (1 or 3), the height and the width.
    shape: tuple[int, int, int]
    kind: str


class Picture(NamedTuple):
    #: The stored values, upright, (height, width, 1 or 3). Missing ones are NaN.
    values: np.ndarray
    #: From 0 to 1 and (height, width, 1), if there is transparency.
    opacity: np.ndarray | None
    kind: str
    has_more_frames: bool


def read_header(file: Path) -> Header:
    """Find the shape and the kind of an image."""
    if file.suffix.lower() in _BY_PILLOW:
        return Header(_by_pillow(file).values.transpose(2, 0, 1).shape, PLAIN)
    with _opened(file) as stored:
        spec = stored.spec()
        is_turned = _orientation(spec) > 4
        size = (spec.width, spec.height) if is_turned else (spec.height, spec.width)
        return Header((_colours(spec), *size), _kind(spec))


def read_picture(file: Path) -> Picture:
    """Decode the first frame of an image file.

    Raises:
        DamagedFileError: if it is cut short, damaged, too large, or neither grey nor in colour.
    """
    if file.suffix.lower() in _BY_PILLOW:
        return _by_pillow(file)
    with _opened(file) as stored:
        spec = stored.spec()
        if (stored.format_name(), spec.nchannels, _kind(spec)) == ("jpeg2000", 4, PLAIN):
            return _by_pillow(file)  # OpenImageIO would take CMYK for RGBA.
        pixels = stored.read_image(oiio.UNKNOWN)
        # libjpeg only warns if a file ends early. Its other warnings are common, and harmless.
        if "Premature end of JPEG file" in (error := stored.geterror()) or pixels is None:
            raise ValueError(error.partition("\n")[0])
        has_more_frames = stored.seek_subimage(1, 0)
        pixels = pixels.reshape(-1, spec.height, spec.width, spec.nchannels)
        upright = _upright(pixels[0], _orientation(spec))
        return _picture(upright, spec, has_more_frames or len(pixels) > 1)


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    with blaming(file, REPLACE_IT), file.open("rb") as stream:
        # OpenImageIO takes only names in UTF-8, and an archive from Windows can leave others.
        is_utf8 = not re.search("[\udc80-\udcff]", str(file))
        name = str(file) if is_utf8 else f"/dev/fd/{stream.fileno()}"
        wishes = oiio.ImageSpec()
        wishes["oiio:UnassociatedAlpha"] = 1
        if (stored := oiio.ImageInput.open(name, wishes)) is None:
            raise ValueError(oiio.geterror().partition("\n")[0])
        try:
            _check_size(file, stored.spec())
            yield stored
        finally:
            stored.close()
            stored.geterror()  # It would print what nobody has asked for.


def _check_size(file: Path, spec: Any) -> None:
    if spec.image_pixels() > _MOST_PIXELS:
        raise DamagedFileError(
            f"{file} has {spec.image_pixels():,} pixels, and the limit is {_MOST_PIXELS:,}. Scale "
            "it down, or take it out of the folder."
        )
    if spec.nchannels > 4:
        raise DamagedFileError(
            f"{file} has {spec.nchannels} channels, and so is neither grey nor RGB. {REPLACE_IT}"
        )


def _colours(spec: Any) -> int:
    return 1 if spec.nchannels < 3 else 3


def _kind(spec: Any) -> str:
    if spec.format.basetype in (oiio.HALF, oiio.FLOAT, oiio.DOUBLE):
        return FLOAT
    return PLAIN if spec.format.basetype == oiio.UINT8 else INTEGER


def _orientation(spec: Any) -> int:
    return found if 1 <= (found := spec.get_int_attribute("Orientation")) <= 8 else 1


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """EXIF's orientations 5 to 8 are 1 to 4 with rows and columns exchanged."""
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    return np.flip(pixels, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])


def _picture(pixels: np.ndarray, spec: Any, has_more_frames: bool) -> Picture:
    kind, opacity = _kind(spec), None
    values, alpha = np.split(pixels, [_colours(spec)], axis=2)
    if kind == FLOAT:
        values = values.astype(np.float64)
        values[~(np.abs(values) < _NO_DATA)] = np.nan
        if np.isnan(values).all():
            raise ValueError("none of its pixels is a finite number")
    # A fourth channel that is zero everywhere only pads the pixels, as in many BMP files.
    if spec.alpha_channel >= 0 and alpha.any():
        opaque = max(np.nanmax(alpha), 1) if kind == FLOAT else np.iinfo(alpha.dtype).max
        opacity = np.nan_to_num(alpha / np.float32(opaque)).clip(0, 1)
    # OpenImageIO leaves these two meanings of a TIFF's values to the caller.
    photometric = spec.getattribute("tiff:PhotometricInterpretation")
    if photometric == 0 and kind != PLAIN:
        values = -values.astype(np.float64)
    if opacity is not None and photometric is not None and "tiff:UnassociatedAlpha" not in spec:
        values = values / np.where(opacity > 0, opacity, 1)
    return Picture(values, opacity, kind, has_more_frames)


def _by_pillow(file: Path) -> Picture:
    """Pillow checks the number of pixels itself, against much the same limit."""
    with blaming(file, REPLACE_IT), Image.open(file) as stored:
        image: Any = ImageOps.exif_transpose(stored)
        values = np.atleast_3d(image.convert("L" if image.mode in ("1", "L") else "RGB"))
        alpha = np.asarray(image.convert("RGBA"))[..., 3:]
        opacity = alpha / np.float32(255) if image.has_transparency_data else None
        return Picture(values, opacity, PLAIN, getattr(stored, "is_animated", False))
