"""CIFAR in the forms that people have it in, and images of their own."""

import pickle
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from torchvision.datasets import cifar

from torchsal_recipes.data import DATASETS
from torchsal_recipes.data.module import Images

PIXELS = np.random.default_rng(0).integers(256, size=(60, 3, 32, 32), dtype=np.uint8)
LABELS = np.arange(60) % 10
BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
CLASSES = "airplane automobile bird cat deer dog frog horse ship truck".split()  # noqa: SIM905


def write_batches(root, version):
    (folder := root / f"cifar-10-batches-{version}").mkdir(parents=True)
    for name, pixels, labels in zip(
        BATCHES, PIXELS.reshape(6, 10, -1), LABELS.reshape(6, 10), strict=True
    ):
        if version == "bin":
            np.column_stack([labels, pixels]).astype(np.uint8).tofile(folder / f"{name}.bin")
        else:
            pickled = pickle.dumps({b"data": pixels, b"labels": labels.tolist()}, protocol=2)
            (folder / name).write_bytes(pickled.replace(b"numpy._core", b"numpy.core"))
    return folder


def write_archive(root, version):
    folder = write_batches(root, version)
    file = root / f"cifar-10-{'binary' if version == 'bin' else 'python'}.tar.gz"
    with tarfile.open(file, "w:gz") as archive:
        archive.add(folder, folder.name)
    shutil.rmtree(folder)
    return file


def write_folders(root, _):
    for at, (pixels, label) in enumerate(zip(PIXELS, LABELS, strict=True)):
        folder = root / "cifar10" / ("train" if at < 50 else "test") / CLASSES[label]
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.transpose(1, 2, 0)).save(folder / f"{at}.PNG")
        (folder / f"._{at}.PNG").write_bytes(b"left by a Mac")
    return root / "cifar10"


def loaded(*args, **kwargs):
    data = Images(*args, **kwargs)
    data.prepare_data()
    data.setup("fit")
    return data


def levels(data, split):
    """Return the images of a split in 8 bits, and their labels."""
    images, labels = map(torch.cat, zip(*getattr(data, f"{split}_dataloader")(), strict=True))
    return (255 * data.pixels(images)).round().byte(), labels


def samples(images, labels):
    return sorted((int(y), np.asarray(x).tobytes()) for x, y in zip(images, labels, strict=True))


@pytest.mark.parametrize("gives_parent", [False, True])
@pytest.mark.parametrize(
    ("write", "version"),
    [(write_batches, "bin"), (write_archive, "bin"), (write_archive, "py"), (write_folders, "")],
)
def test_every_form_of_cifar_gives_the_same_images(write, version, gives_parent):
    path = write(Path("mine"), version)
    data = loaded("cifar10", str(path.parent if gives_parent else path))
    assert data.dataset.name == ("batches" if version else "folder")  # These pixels are noise.
    assert samples(*levels(data, "train")) == samples(PIXELS[:50], LABELS[:50])
    assert samples(*levels(data, "test")) == samples(PIXELS[50:], LABELS[50:])


@pytest.mark.parametrize("write", [write_archive, write_batches, write_folders])
def test_a_file_that_is_cut_short_is_named(write):
    write(Path("mine"), "bin")
    file = max(Path("mine").rglob("[!.]*.*"))
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(ValueError, match=f"{file.name} is truncated"):
        loaded("cifar10", "mine")


def write_cifar100(version, is_packed=False, images=PIXELS, labels=LABELS + 90, training=50):
    """As torchvision reads the Python version, and as the data set's page describes the binary."""
    (folder := Path(f"mine/cifar-100-{version}")).mkdir(parents=True)
    for name, part in ("train", slice(training)), ("test", slice(training, None)):
        rows, fine = images[part].reshape(-1, 3072), labels[part].astype(np.uint8)
        if version == "binary":
            np.column_stack([fine // 5, fine, rows]).tofile(folder / f"{name}.bin")
        else:
            batch = {"data": rows, "fine_labels": fine.tolist(), "coarse_labels": [0] * len(fine)}
            (folder / name).write_bytes(pickle.dumps(batch, protocol=2))
    if is_packed:
        shutil.make_archive(str(folder), "gztar", folder.parent, folder.name)
        shutil.rmtree(folder)


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("version", ["python", "binary"])
def test_every_form_of_cifar100_gives_the_fine_labels(version, is_packed):
    write_cifar100(version, is_packed)
    data, options = loaded("CIFAR-100", "mine"), {"root": "mine"}
    assert (data.classes, data.dataset.name) == (100, "batches100")
    data.correct_options(options)
    for each in data, loaded(**options):
        assert samples(*levels(each, "train")) == samples(PIXELS[:50], LABELS[:50] + 90)
        assert samples(*levels(each, "test")) == samples(PIXELS[50:], LABELS[50:] + 90)


def test_cifar100_is_read_as_torchvision_reads_it_and_may_hold_only_arrays(monkeypatch):
    write_cifar100("python")
    monkeypatch.setattr(cifar.CIFAR100, "_check_integrity", lambda _: True)
    monkeypatch.setattr(cifar.CIFAR100, "_load_meta", lambda _: None)
    theirs, (ours, _) = cifar.CIFAR100("mine"), DATASETS["cifar100"].load("mine")
    np.testing.assert_array_equal(ours.images.permute(0, 2, 3, 1), theirs.data)
    assert ours.labels.tolist() == theirs.targets
    Path("mine/cifar-100-python/test").write_bytes(pickle.dumps(Path("harmless")))
    with pytest.raises(ValueError, match="refers to pathlib"):
        DATASETS["cifar100"].load("mine")


@pytest.mark.slow
def test_cifar100_is_known_by_its_counts_and_its_mean_colour():
    planes = np.empty((3, 60_000 * 1024), np.uint8)
    for plane, mean in zip(planes, (0.5070751592, 0.4865488733, 0.4409178434), strict=True):
        level, share = divmod(255 * mean, 1)
        plane[:] = level
        plane[: round(share * 50_000 * 1024)] += 1
    images, labels = planes.reshape(3, -1, 32, 32).swapaxes(0, 1), np.arange(60_000) % 100
    write_cifar100("binary", False, images, labels, 50_000)
    found = Images("cifar100", "mine").dataset
    assert (found.name, found.flip, found.crop_padding) == ("cifar100", True, 4)


def write_own(root, names=("circles", "crosses", "Kästen")):
    for shade, name in enumerate(names):
        (root / name).mkdir(parents=True)
        for at in range(15):
            color = tuple(200 * (shade == channel) + at for channel in range(3))
            Image.new("RGB", (200 + 9 * at, 180), color).save(root / name / f"{at}.jpg")


def test_images_of_ones_own_train_under_a_name_of_their_own(succeed, refuse, no_figures):
    write_own(Path("mine"))
    fit = ("fit", "--config", "symmnet/sal_all", "--data.root", "mine", "--data.batch_size", 6)
    run = succeed(*fit, "--data.size", 16, "--trainer.max_epochs", 4)
    assert run.summary()["test/accuracy"] == 1
    config = yaml.safe_load((run.path / "config.yaml").read_text("utf-8"))
    assert config["data"]["init_args"]["dataset"] == "folder"
    assert torch.load(run.path / "last.ckpt")["state_dict"]["fc3.weight"].shape[0] == 3
    assert succeed("test", "--ckpt_path", run.path).summary()["test/accuracy"] == 1
    Path("mine/circles").rename("mine/rings")
    assert "same class folders" in refuse("test", "--ckpt_path", run.path)
    assert "at least 16" in refuse(*fit, "--data.size", 8)
    assert "two or more classes" in refuse(*fit[:4], "mine/rings", "--data.dataset", "folder")


def test_an_image_is_read_as_a_viewer_shows_it():
    plain = Image.fromarray(np.arange(240, dtype=np.uint8).reshape(12, 20))
    turned, clear = Image.Exif(), plain.convert("LA")
    turned[0x0112] = 6
    plain.putpixel((0, 0), 255)
    clear.putpixel((0, 0), (0, 0))
    for name in "a", "b":
        (folder := Path("mine", name)).mkdir(parents=True)
        plain.save(folder / "0.bmp")
        plain.rotate(90, expand=True).save(folder / "1.png", exif=turned)
        Image.fromarray(np.asarray(plain).astype(np.uint16) * 257).save(folder / "2.tif")
        clear.save(folder / "3.png")
        plain.convert("P").save(folder / "4.png")
    data = loaded("folder", "mine")
    images = torch.cat([levels(data, name)[0] for name in ("train", "test")])
    assert (len(data.splits["test"].labels), images.shape[2:]) == (2, (12, 20))
    assert (images == torch.tensor(np.asarray(plain))).all()
