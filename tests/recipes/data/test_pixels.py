"""Images of any depth and format keep their information."""

import os
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, features

from torchsal_recipes.data.module import Images
from torchsal_recipes.data.pictures import read_picture

RAMP = np.linspace(0, 1, 1024).reshape(32, 32)
NOISE = np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype=np.uint8)


def write_tiff(file, values, photometric=None, deflate=False):
    """Pillow cannot write most of these, so this follows the TIFF specification itself."""
    order = ">" if values.dtype.byteorder == ">" else "<"
    height, width, channels = np.atleast_3d(values).shape
    data = zlib.compress(values.tobytes()) if deflate else values.tobytes()
    tags = {256: width, 257: height, 258: 8 * values.itemsize, 259: 8 if deflate else 1}
    tags |= {262: (1 if channels == 1 else 2) if photometric is None else photometric, 273: 8}
    tags |= {277: channels, 278: height, 279: len(data), 339: "uif".index(values.dtype.kind) + 1}
    data += bytes(len(data) % 2)
    entries = b"".join(struct.pack(f"{order}HHIH2x", tag, 3, 1, x) for tag, x in tags.items())
    head = (b"MM" if order == ">" else b"II") + struct.pack(f"{order}HI", 42, 8 + len(data))
    file.write_bytes(head + data + struct.pack(f"{order}H", len(tags)) + entries + bytes(4))


def write_png(file, values):
    """In 16 bits, with one to four channels."""
    height, width, channels = np.atleast_3d(values).shape
    header = struct.pack(">IIBB3x", width, height, 16, (0, 4, 2, 6)[channels - 1])
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"
    body = (struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in chunks)
    file.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))


def read(write, first, second=None, suffix="tif", write_second=None, **options):
    """Return a test image of each class, as (height, width, channels) from 0 to 1."""
    second = first if second is None else second
    for name, values, writer in ("a", first, write), ("b", second, write_second or write):
        (folder := Path("mine", name)).mkdir(parents=True, exist_ok=True)
        for at in range(5):
            writer(folder / f"{at}.{suffix}", values)
    data = Images("folder", "mine", **options)
    data.setup("fit")
    ((images, _),) = data.test_dataloader()
    return data.pixels(images).permute(0, 2, 3, 1).numpy()


def by_pillow(file, values):
    Image.fromarray(values).save(file)


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("<f4", 0, 1),
        (">f4", -3, 3),
        ("<f4", 0, 1e-9),
        ("<f4", 0, 1e6),
        ("<u2", 0, 4092),
        (">u2", 0, 1023),
        ("<u2", 30000, 31023),
        ("<i2", -1024, 3068),
        ("<i4", -(2**30), 2**30),
        ("<u4", 0, 2**32 - 1),
        ("i1", -128, 127),
    ],
)
def test_deep_greys_keep_their_levels_on_one_scale(dtype, low, high):
    bright, dim = ((low + (high - low) * RAMP * x).astype(dtype) for x in (1, 0.25))
    images = read(write_tiff, bright, dim)
    expected = (np.stack([bright, dim]).astype(float) - low) / (high - low)
    np.testing.assert_allclose(images[..., 0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("write", "dtype", "suffix"),
    [
        (write_png, "u2", "png"),
        (write_tiff, "<u2", "tif"),
        (write_tiff, ">u2", "tif"),
        (lambda file, values: write_tiff(file, values, deflate=True), ">u2", "tif"),
    ],
)
def test_twelve_bits_of_colour_keep_their_levels(write, dtype, suffix):
    values = (4095 * np.stack([RAMP, RAMP.T, 1 - RAMP], axis=2)).astype(dtype)
    np.testing.assert_allclose(read(write, values, suffix=suffix)[0], values / 4095, atol=1e-6)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_deep_image_is_white_where_it_is_transparent(channels):
    grey, opaque = (4095 * RAMP).astype("u2"), np.tri(32, dtype="u2")
    image = read(write_png, np.dstack([grey] * channels + [65535 * opaque]), suffix="png")[0]
    np.testing.assert_allclose(image[..., 0], np.where(opaque, grey / 4095, 1), atol=1e-6)


def test_sixteen_bits_that_fill_their_range_have_it_as_their_scale():
    values = (65535 * RAMP).astype("u2")
    image = read(by_pillow, values, suffix="png")[0, ..., 0]
    np.testing.assert_array_equal((255 * image).round(), (values / 257).round())


def test_dim_images_among_bright_ones_keep_their_levels():
    bright, dim = (60000 * RAMP).astype("u2"), (1023 * RAMP).astype("u2")
    images = read(by_pillow, bright, dim, suffix="png")[..., 0]
    np.testing.assert_allclose(images, np.stack([bright, dim]) / 65535, atol=1e-6)


@pytest.mark.parametrize(("dtype", "white"), [("f4", 1), ("f4", 255), ("u2", 4095)])
def test_deep_and_plain_images_agree_on_white(dtype, white):
    plain, deep = read(
        write_tiff, (230 * RAMP).astype("u1"), (230 / 255 * white * RAMP).astype(dtype)
    )
    np.testing.assert_allclose(deep, plain, atol=1 / 255)


def test_zero_may_be_white():
    image = read(lambda *args: write_tiff(*args, photometric=0), (1023 * RAMP).round().astype("u2"))
    np.testing.assert_allclose(image[0, ..., 0], 1 - RAMP, atol=1e-6)


def test_missing_pixels_become_black_and_are_named(capsys):
    holed = (RAMP + 5).astype("f4")
    holed[9, :4] = np.nan, np.inf, -np.inf, -3.4e38
    image = read(write_tiff, holed)[0, ..., 0]
    assert np.abs(image[9, :4]).max() < 1e-6
    np.testing.assert_allclose(image[10:], RAMP[10:], atol=1e-5)
    assert "NaN or infinite become black in 10 files: a/0.tif" in capsys.readouterr().out
    assert np.isfinite(read(write_tiff, holed, size=8)).all()
    with pytest.raises(ValueError, match=r"b/\d.tif .*none of its pixels"):
        read(write_tiff, holed, holed * np.nan)


def test_a_deep_image_is_turned_and_scaled_as_a_plain_one_is():
    turned = Image.Exif()
    turned[0x0112] = 6

    def write(file, values):
        Image.fromarray(values).save(file, exif=turned)

    levels = (255 * RAMP[:, :20]).round()
    plain, deep = read(
        write, levels.astype("u1"), (levels * 4095 / 255).astype("u2"), "png", size=8
    )
    np.testing.assert_allclose(deep, plain, atol=1.5 / 255)
    assert plain[0, 0] > plain[0, -1] + 0.4


def test_cmyk_is_shown_in_its_colours():
    def write(file, values):
        Image.fromarray(values).convert("CMYK").save(file)

    np.testing.assert_allclose(read(write, NOISE)[0], NOISE / 255, atol=1e-6)


def test_jpeg_2000_in_cmyk_is_not_taken_for_rgba(tmp_path):
    Image.fromarray(NOISE).convert("CMYK").save(tmp_path / "print.jp2")
    picture = read_picture(tmp_path / "print.jp2")
    np.testing.assert_array_equal(picture.values, NOISE)
    assert picture.opacity is None


def test_what_is_lost_from_a_file_is_named(capsys):
    def animated(file, values):
        Image.fromarray(values).save(
            file, save_all=True, append_images=[Image.new("RGB", (32, 32))]
        )

    white_on_nothing = np.dstack([np.full_like(NOISE, 255), NOISE[..., 0]])
    images = read(animated, NOISE, white_on_nothing, write_second=by_pillow)
    np.testing.assert_allclose(images[0], NOISE / 255, atol=1e-6)
    said = capsys.readouterr().out
    assert "first frame is read of 5 files: a/0.tif" in said
    assert "nothing to see in 5 files: b/0.tif" in said


@pytest.mark.parametrize(
    ("dtype", "channels", "deflate"),
    [
        ("<f8", 1, False),
        ("<f2", 1, False),
        ("<f4", 3, False),
        (">f8", 3, True),
        ("<i2", 3, False),
        (">u4", 1, False),
        (">f4", 1, True),
        (">i2", 1, True),
        (">i4", 1, True),
    ],
)
def test_tiffs_of_any_type_and_byte_order_keep_their_values(dtype, channels, deflate):
    values = (2000 * np.dstack([RAMP, RAMP.T, 1 - RAMP][:channels])).astype(dtype)
    image = read(lambda *args: write_tiff(*args, deflate=deflate), values)[0]
    np.testing.assert_allclose(image, values.astype(float) / 2000, atol=1e-6)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_with_a_plane_for_each_colour_is_read_upright(orientation):
    def write(file, values):
        options = {"photometric": "rgb", "planarconfig": "separate"}
        tags = [(274, "H", 1, orientation)]
        tifffile.imwrite(
            file, 16 * values.astype("u2").transpose(2, 0, 1), extratags=tags, **options
        )

    shown = Image.fromarray(NOISE[:20])
    shown.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(shown)) / 255
    np.testing.assert_allclose(read(write, NOISE[:20])[0], expected, atol=1e-6)


@pytest.mark.parametrize("alpha", ["unassalpha", "assocalpha"])
def test_floats_in_colour_are_white_where_they_are_transparent(alpha):
    opacity = np.where(np.eye(32, k=1), 0.5, 1)
    grey = RAMP * opacity if alpha == "assocalpha" else RAMP
    values = np.dstack([grey] * 3 + [opacity])
    image = read(lambda *x: tifffile.imwrite(*x, photometric="rgb", extrasamples=[alpha]), values)
    np.testing.assert_allclose(image[0, ..., 0], RAMP * opacity + 1 - opacity, atol=1e-6)


def test_a_tiff_that_cannot_be_read_is_named():
    with pytest.raises(ValueError, match=r"\d.tif .*5 channels"):
        read(lambda *args: write_tiff(*args, photometric=1), np.dstack([RAMP] * 5))

    def cut(file, values):
        tifffile.imwrite(file, values)
        file.write_bytes(file.read_bytes()[:-100])

    with pytest.raises(ValueError, match=r"\d.tif is truncated"):
        read(cut, RAMP)


def test_an_image_of_too_many_pixels_is_refused_from_its_header():
    def write(file, _):
        file.write_bytes(b"P4 20000 20000\n" + bytes(2500 * 20000) * (file.stem == "0"))

    with pytest.raises(ValueError, match=r"0.pbm has 400,000,000 pixels, and the limit"):
        read(write, None, NOISE, "pbm", write_second=by_pillow)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "avif", "tif"])
def test_a_photograph_is_turned_upright(suffix):
    turned, smooth = Image.Exif(), (255 * np.dstack([RAMP, RAMP.T, 1 - RAMP])[:20]).astype("u1")
    turned[0x0112] = 6

    def write(file, values):
        Image.fromarray(values).save(file, exif=turned.tobytes())

    image = read(write, smooth, suffix=suffix)
    assert np.abs(image[0] - np.rot90(smooth, -1) / 255).mean() < 0.03


def test_a_jpeg_with_stray_bytes_is_read_without_a_word(capfd):
    def write(file, values):
        by_pillow(file, values)
        file.write_bytes(file.read_bytes().replace(b"\xff\xdb", b"\0\0\0\xff\xdb", 1))

    stray, clean = read(write, NOISE, suffix="jpg", write_second=by_pillow)
    np.testing.assert_array_equal(stray, clean)
    assert not capfd.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_file_name_need_not_be_utf8():
    def write(file, values):
        by_pillow(file.with_name(os.fsdecode(b"K\xe4sten") + file.name), values)

    np.testing.assert_allclose(read(write, NOISE, suffix="png")[0], NOISE / 255, atol=1e-6)


def test_the_padding_of_a_bmp_is_no_transparency():
    padded = np.dstack([NOISE, np.zeros((32, 32), np.uint8)])
    np.testing.assert_allclose(read(by_pillow, padded, suffix="bmp")[0], NOISE / 255, atol=1e-6)


@pytest.mark.parametrize(
    "suffix", ["jfif", "png", "gif", "bmp", "tif", "webp", "avif", "jp2", "ppm", "tga", "pcx"]
)
def test_each_format_is_read_whole_and_named_when_cut(suffix):
    if suffix == "avif" and "avif" not in features.get_supported():
        pytest.skip("this Pillow has no AVIF")
    smooth = (255 * np.dstack([RAMP, RAMP.T, 1 - RAMP])).astype("u1")
    assert np.abs(read(by_pillow, smooth, suffix=suffix)[0] - smooth / 255).mean() < 0.03
    file = Path(f"mine/b/4.{suffix}")
    by_pillow(file, NOISE)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match=f"4.{suffix} is truncated.*Replace it"):
        Images("folder", "mine").setup("fit")


@pytest.mark.parametrize(("white", "tolerance"), [(4095, 1 / 500), (65535, 1e-6)])
def test_a_ppm_keeps_twelve_bits_of_colour_unless_they_fill_its_range(white, tolerance):
    def write(file, values):
        file.write_bytes(b"P6 32 32 %d\n" % white + values.tobytes())

    values = (4095 * np.dstack([RAMP, RAMP.T, 1 - RAMP])).astype(">u2")
    np.testing.assert_allclose(read(write, values, suffix="ppm")[0], values / 4095, atol=tolerance)
