import dataclasses
import gzip
import pickle
import shutil
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import torch
from scipy.io import savemat
from torch.nn import functional
from torchvision import datasets
from torchvision.datasets.mnist import read_image_file

from torchsal_recipes.data import DATASETS, Batches, Split, find_dataset
from torchsal_recipes.data.batches import channel_statistics
from torchsal_recipes.data.cut_sample import cut
from torchsal_recipes.data.module import Images

SAMPLE = DATASETS["sample"].installed
UNSCALED = torch.tensor(0.0), torch.tensor(1.0)
PIXELS = np.random.default_rng(0).integers(256, size=(12, 3, 32, 32), dtype=np.uint8)
LABELS = np.arange(12) % 10


def write_cifar(root):
    folder = root / "cifar-10-batches-py"
    folder.mkdir(parents=True)
    for number, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
        part = slice(2 * number, 2 * number + 2)
        batch = {"data": PIXELS[part].reshape(2, 3072), "labels": LABELS[part].tolist()}
        (folder / name).write_bytes(pickle.dumps(batch, protocol=2))
    return folder / "data_batch_3"


def write_svhn(root):
    for name, part in (("train", slice(10)), ("test", slice(10, 12))):
        labels = np.where(LABELS[part] == 0, 10, LABELS[part])
        contents = {"X": PIXELS[part].transpose(2, 3, 1, 0), "y": labels[:, None]}
        savemat(root / f"{name}_32x32.mat", contents)
    return root / "test_32x32.mat"


def write_idx(root):
    shutil.copytree(SAMPLE, root, dirs_exist_ok=True)
    return root / "t10k-images-idx3-ubyte.gz"


def write_unpacked_idx(root):
    packed = write_idx(root)
    packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    packed.unlink()
    return packed.with_suffix("")


@pytest.mark.parametrize(("name", "write"), [("CIFAR-10", write_cifar), ("SVHN", write_svhn)])
def test_colour_formats(name, write, tmp_path):
    write(tmp_path)
    train, test = find_dataset(name).load(tmp_path)
    np.testing.assert_array_equal(torch.cat([train.images, test.images]), PIXELS)
    np.testing.assert_array_equal(torch.cat([train.labels, test.labels]), LABELS)
    assert len(train.labels) == 10


def test_idx_files_read_as_in_torchvision_packed_or_not(tmp_path):
    expected = read_image_file(str(write_unpacked_idx(tmp_path)))[:, None]
    for root in (SAMPLE, tmp_path):
        assert torch.equal(find_dataset("Fashion_MNIST").load(root)[1].images, expected)


def test_idx_files_are_found_as_kaggle_names_them(tmp_path):
    write_idx(tmp_path)
    (tmp_path / "train-images-idx3-ubyte.gz").rename(tmp_path / "train-images.idx3-ubyte.GZ")
    (folder := tmp_path / "t10k-labels-idx1-ubyte").mkdir()
    folder.with_suffix(".gz").rename(folder / "t10k-labels.idx1-ubyte")
    torch.testing.assert_close(DATASETS["mnist"].load(tmp_path), DATASETS["sample"].load())


def test_the_classes_of_a_public_data_set_are_printed_once(capsys):
    data = Images("sample")
    for stage in "fit", "test":
        data.setup(stage)
    assert capsys.readouterr().out.count("  9        500   100\n") == 1


def test_the_sample_is_balanced_and_small():
    train, test = DATASETS["sample"].load()
    assert train.labels.bincount().tolist() == [500] * 10
    assert test.labels.bincount().tolist() == [100] * 10
    assert sum(file.stat().st_size for file in SAMPLE.iterdir()) < 4e6


def test_the_script_cuts_the_shipped_sample_from_the_full_data(tmp_path):
    full = DATASETS["fashion-mnist"].installed
    if not full.exists():
        pytest.skip("needs the package dataset-fashion-mnist")
    cut(full, tmp_path)
    torch.testing.assert_close(DATASETS["sample"].load(tmp_path), DATASETS["sample"].load())


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("cifar10", write_cifar),
        ("svhn", write_svhn),
        ("mnist", write_idx),
        ("mnist", write_unpacked_idx),
    ],
)
def test_a_truncated_or_missing_file_is_named_with_the_remedy(name, write, tmp_path):
    file = write(tmp_path)
    contents = file.read_bytes()
    for kept in (len(contents) // 2, 0):
        file.write_bytes(contents[:kept])
        with pytest.raises(ValueError, match=f"{file.name} is truncated.*--data.download"):
            DATASETS[name].load(tmp_path)
    file.unlink()
    with pytest.raises(FileNotFoundError, match=f"needs {file.name}.*--data.download"):
        DATASETS[name].load(tmp_path)


def test_a_cifar_file_may_hold_only_arrays(tmp_path):
    write_cifar(tmp_path).write_bytes(pickle.dumps(Path("harmless")))
    with pytest.raises(ValueError, match="refers to pathlib"):
        DATASETS["cifar10"].load(tmp_path)


def test_downloads_happen_once_and_only_when_wanted(monkeypatch):
    roots = []

    def fetch(root, download):
        roots.append(root)
        write_idx(root / "MNIST" / "raw")

    monkeypatch.setattr(datasets, "MNIST", fetch)
    for arguments in ({"root": "mistyped"}, {"download": False}):
        with pytest.raises(FileNotFoundError):
            DATASETS["mnist"].load(**arguments)
    for _ in range(2):
        assert len(DATASETS["mnist"].load()[1].labels) == 1000
        DATASETS["mnist"].load("chosen", download=True)
    assert roots == [Path("data"), Path("chosen")]


def test_a_failed_download_names_the_files(monkeypatch):
    def fetch(*args, **kwargs):
        raise URLError("no route")

    monkeypatch.setattr(datasets, "SVHN", fetch)
    with pytest.raises(ConnectionError, match=r"no route.*train_32x32\.mat.*--data\.root"):
        DATASETS["svhn"].load()


def numbered(count):
    return Split(torch.zeros(count, 1, 2, 2, dtype=torch.uint8), torch.arange(count))


def order(batches):
    return [label for _, labels in batches for label in labels.tolist()]


def test_the_order_depends_on_seed_and_epoch_alone():
    batches = Batches(numbered(50), 8, UNSCALED, training=True)
    first = order(batches)
    assert sorted(first) == list(range(50))
    assert order(batches) == first
    assert order(dataclasses.replace(batches, seed=1)) != first
    assert order(dataclasses.replace(batches, epoch=lambda: 1)) != first


@pytest.mark.parametrize("count", [48, 49, 51, 53])
@pytest.mark.parametrize("training", [False, True])
def test_ranks_share_the_images_in_equally_many_batches(count, training):
    parts = [Batches(numbered(count), 8, UNSCALED, training, rank=r, ranks=3) for r in range(3)]
    seen = [label for part in parts for label in order(part)]
    assert len(seen) == len(set(seen)) == (48 if training else count)
    assert {len(list(part)) for part in parts} == {len(parts[0])}
    assert all(len(labels) > 1 for part in parts for _, labels in part)


def test_augmentation_gives_every_shift_and_flip_and_nothing_else():
    image = torch.arange(1, 61, dtype=torch.uint8).view(1, 3, 4, 5)
    padded = functional.pad(image[0], [1] * 4)
    crops = [padded[:, top : top + 4, left : left + 5] for top in range(3) for left in range(3)]
    expected = {tuple(each.flatten().tolist()) for c in crops for each in (c, c.flip(-1))}
    split = Split(image.expand(400, -1, -1, -1), torch.zeros(400))
    ((images, _),) = Batches(split, 400, UNSCALED, True, flip=True, crop_padding=1)
    assert set(map(tuple, images.flatten(1).tolist())) == expected


def test_channels_are_standardised():
    images = torch.from_numpy(PIXELS) // torch.tensor([1, 2, 4], dtype=torch.uint8).view(3, 1, 1)
    ((scaled, _),) = Batches(Split(images, torch.zeros(12)), 12, channel_statistics(images))
    torch.testing.assert_close(scaled.mean((0, 2, 3)), torch.zeros(3))
    torch.testing.assert_close(scaled.std((0, 2, 3), correction=0), torch.ones(3))


def test_only_training_is_augmented_and_the_holdout_is_not_trained_on(tmp_path):
    write_svhn(tmp_path)
    data = Images("svhn", str(tmp_path), holdout=3, augment=True)
    data.setup("fit")
    train, validation = data.train_dataloader(), data.val_dataloader()
    assert (train.flip, train.crop_padding) == (True, 4)
    assert (validation.flip, validation.crop_padding) == (False, 0)
    assert (sorted(order(train)), order(validation)) == (list(range(7)), [7, 8, 9])
