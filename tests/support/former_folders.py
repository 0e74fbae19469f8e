"""Folders that an earlier release read rightly or wrongly, and the runs that it made of them.

To write tests/stored/d4c1824/folders.tar.xz again, run this file with that release installed.
"""

import io
import math
import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from PIL import Image

from torchsal_recipes.models.classifier import Classifier

RUNS = Path(__file__).parents[1] / "stored" / "d4c1824" / "folders.tar.xz"
_IMAGES = (
    "--model=former_folders.Linear",
    "--data=torchsal_recipes.data.module.Images",
    "--data.dataset=folder",
    "--data.batch_size=4",
)
_SOUNDS = "--config=speech/fa", "--model.widths=[4]", "--data.bands=8"


class Linear(Classifier):
    """Its loss depends on every pixel, and on the order of the batches."""

    def __init__(self, image_shape: tuple[int, int, int] = (1, 1, 1), classes: int = 2):
        super().__init__(classes=classes)
        self.layer = torch.nn.Linear(math.prod(image_shape), classes)

    def forward(self, images):
        return self.layer(images.flatten(1))


def images(*parents, classes="abc", suffix="png", convert=lambda x: (255 * x).astype("u1")):
    def write(root):
        generator = np.random.default_rng(0)
        for folder in (root / parent / name for parent in parents for name in classes):
            folder.mkdir(parents=True)
            for at in range(5):
                pixels = convert(generator.random((6, 6)))
                Image.fromarray(pixels).save(folder / f"{at}.{suffix}")

    return write


def vanished_class(root):
    images(".", classes="ab")(root)
    images(".", classes="c", suffix="jfif")(root)


def digits(root):
    for digit, take in np.ndindex(3, 8):
        (folder := root / f"speaker{take % 2}").mkdir(parents=True, exist_ok=True)
        sound = np.sin(np.arange(1200 + 80 * take) * (0.3 + 0.4 * digit))
        soundfile.write(folder / f"{digit}_s_{take}.{'flac' if digit else 'wav'}", sound, 8000)


def digits_with_a_headerless_mp3(root):
    digits(root)
    sound = np.random.default_rng(0).normal(0, 0.1, 44100) + 0.4 * np.sin(np.arange(44100) / 16)
    options = {"format": "MP3", "bitrate_mode": "VARIABLE", "compression_level": 0.5}
    soundfile.write(stream := io.BytesIO(), sound, 44100, **options)
    contents = stream.getvalue()
    (root / "speaker0/0_s_9.mp3").write_bytes(contents[contents.index(contents[:2], 100) :])


#: Each folder's writer and recipe.
FOLDERS = {
    "plain": (images("."), _IMAGES),
    "split": (images("data/Train", "data/val"), _IMAGES),
    "sixteen-bits": (images(".", convert=lambda x: (65535 * x).astype("u2")), _IMAGES),
    "digits": (digits, _SOUNDS),
    "splits-as-classes": (images("training_set", "test_set"), _IMAGES),
    "ignored-eval": (images("train", "eval"), _IMAGES),
    "ambiguous": (images("big", "small"), _IMAGES),
    "vanished-class": (vanished_class, _IMAGES),
    "floats": (images(".", suffix="tif", convert=lambda x: x.astype("f4")), _IMAGES),
    "twelve-bits": (images(".", convert=lambda x: (4095 * x).astype("u2")), _IMAGES),
    "cut-mp3": (digits_with_a_headerless_mp3, _SOUNDS),
}


def fit_arguments(name):
    """Write the folder into the working directory, and return the command that trains on it."""
    write, recipe = FOLDERS[name]
    write(Path(name))
    return "fit", *recipe, f"--data.root={name}", "--trainer.max_epochs=1"


if __name__ == "__main__":
    from torchsal_recipes.cli import main

    RUNS.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(RUNS, "w:xz") as archive:
        os.chdir(scratch)
        for name in FOLDERS:
            assert main([*fit_arguments(name), f"--out=old/{name}"]) == 0
        archive.add("old", filter=lambda each: None if each.name.endswith(".png") else each)
