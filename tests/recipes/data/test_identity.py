"""Data are what their name says, and no file that has trained ever tests."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from torchsal_recipes.data import DATASETS, Split
from torchsal_recipes.data.folders.layout import is_test_file
from torchsal_recipes.data.module import Images

SAMPLE = DATASETS["sample"]


def write_files(root, train, test):
    Path(root).mkdir(parents=True)
    for split, names in (train, SAMPLE.train_files), (test, SAMPLE.test_files):
        for name, values in zip(names, (split.images[:, 0], split.labels), strict=True):
            header = struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
            Path(root, name.removesuffix(".gz")).write_bytes(
                header + values.byte().numpy().tobytes()
            )


def write_images(names, classes="ab", side=8):
    generator = np.random.default_rng(len(names))
    for label in classes:
        Path("mine", label).mkdir(parents=True, exist_ok=True)
        for name in names:
            pixels = generator.integers(256, size=(side, side), dtype=np.uint8)
            Image.fromarray(pixels).save(f"mine/{label}/{name}.png")


def training(data):
    data.setup("fit")
    return data.train_dataloader()


def test_class_folders_of_a_public_shape_are_augmented_only_on_request():
    write_images(range(5), classes="0123456789", side=28)
    data = Images(root="mine")
    plain, asked = training(data), training(Images(root="mine", augment=True))
    assert (data.dataset.name, plain.flip, plain.crop_padding) == ("folder", False, 0)
    assert (asked.flip, asked.crop_padding) == (True, 3)


def test_files_are_named_by_their_images_in_any_order():
    train, test = SAMPLE.load()
    write_files("reordered", Split(train.images.flip(0), train.labels.flip(0)), test)
    assert Images("mnist", "reordered").dataset.name == "sample"


@pytest.mark.parametrize("root", ["mine", "mine/FashionMNIST/raw"])
def test_other_images_in_idx_files_get_no_public_name(root, succeed, no_figures):
    mirrored = (Split(x.images[:20].flip(-1), x.labels[:20]) for x in SAMPLE.load())
    write_files(root, *mirrored)
    assert not training(Images(root="mine")).flip
    run = succeed("fit", "symmnet/fa", "--data.root=mine", "--trainer.max_epochs=1")
    config = yaml.safe_load((run.path / "config.yaml").read_text())
    assert config["data"]["init_args"]["dataset"] == "idx"
    assert succeed("test", run.path).summary()["test/loss"] == run.summary()["test/loss"]


@pytest.mark.parametrize(
    "pattern", ["{0}", "IMG_{0:04}", "{0}0", "{0}5_left", "{0}/photo", "{0:x}x", "s{0}_take1"]
)
def test_a_fifth_of_the_files_test_however_they_are_numbered(pattern):
    chosen = [is_test_file(f"{pattern.format(at)}.png") for at in range(2000)]
    assert 0.17 < np.mean(chosen) < 0.23


def test_a_file_stays_in_its_split_and_a_checkpoint_goes_on(capsys):
    write_images([*range(1, 21), "cat", "dog"])
    before = Images("folder", "mine")
    state = before.state_dict()
    write_images([0, "apple", "10b"])
    after = Images("folder", "mine")
    after.load_state_dict(state)
    for split in "train", "test":
        assert {*before.layout.splits[split]} <= {*after.layout.splits[split]}
    assert "not those that this checkpoint" in capsys.readouterr().err


@pytest.mark.parametrize("move", [shutil.move, shutil.copy])
def test_a_checkpoint_is_not_scored_on_a_file_that_it_has_trained_on(move):
    write_images(range(10))
    data = Images("folder", "mine")
    state, held_out = data.state_dict(), Images("folder", "mine", holdout=2).state_dict()
    write_images([20])
    with pytest.raises(ValueError, match="chosen by position"):
        Images("folder", "mine", holdout=2).load_state_dict(held_out)
    move(*(Path("mine", data.layout.splits[x][0][0]) for x in ("train", "test")))
    with pytest.raises(ValueError, match="trained on 1 file that would now be held out"):
        Images("folder", "mine").load_state_dict(state)


def test_a_file_is_remembered_as_trained_on_after_it_has_been_taken_out():
    write_images(range(10))
    first = Images("folder", "mine")
    state = first.state_dict()
    trained, tested = (Path("mine", first.layout.splits[x][0][0]) for x in ("train", "test"))
    trained.rename("aside.png")
    second = Images("folder", "mine")
    second.load_state_dict(state)
    state = second.state_dict()
    Path("aside.png").replace(tested)
    with pytest.raises(ValueError, match="trained on 1 file"):
        Images("folder", "mine").load_state_dict(state)


@pytest.mark.parametrize("is_set_up", [False, True])
def test_a_checkpoint_keeps_its_shape_and_scaling_when_files_are_added(is_set_up):
    write_images(range(5))
    before = Images("folder", "mine")
    before.setup("fit")
    state, ((expected, _),) = before.state_dict(), before.test_dataloader()
    write_images(range(5, 30), side=12)
    after = Images("folder", "mine")
    if is_set_up:
        after.setup("test")
    after.load_state_dict(state)
    after.setup("test")
    ((images, _),) = after.test_dataloader()
    assert all(any(torch.equal(each, image) for image in images) for each in expected)
    with pytest.raises(ValueError, match=r"--data\.size is 9.*8 × 8"):
        Images("folder", "mine", size=9).load_state_dict(state)


def test_all_levels_of_16_bits_are_kept():
    levels = np.arange(65536, dtype=np.uint16).reshape(256, 256)
    for label in "ab":
        Path("mine", label).mkdir(parents=True)
        for at in range(5):
            Image.fromarray(levels).save(f"mine/{label}/{at}.png")
    images, _ = next(iter(training(Images("folder", "mine", size=256))))
    assert len(torch.unique(images[0])) == 65536
