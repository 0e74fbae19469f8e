"""Checkpoints that an earlier release made of folders that it read rightly, or wrongly."""

import tarfile
from pathlib import Path

import pytest
import torch
from former_folders import FOLDERS, RUNS, fit_arguments, images

import torchsal
from torchsal_recipes.data import module
from torchsal_recipes.data.module import Images
from torchsal_recipes.data.sequences import Speech
from torchsal_recipes.runs.folder import Run

CAUSES = {
    "splits-as-classes": "knows the classes test_set, training_set, but .* is read as a, b, c",
    "ignored-eval": "split otherwise",
    "ambiguous": "big, small have the same subfolders",
    "vanished-class": "knows the classes a, b, but .* is read as a, b, c",
    "floats": "now keep their levels",
    "twelve-bits": "now keep their levels",
    "sixteen-bits": "now keep their levels",
    "cut-mp3": r"0_s_9\.mp3",
}


def old_run(name):
    with tarfile.open(RUNS) as archive:
        archive.extractall(filter="data")
    (folder,) = Path("old", name).iterdir()
    return Run(folder)


def restore(name):
    data = Speech(name) if "--config=speech/fa" in fit_arguments(name) else Images("folder", name)
    data.load_state_dict(torch.load(old_run(name).path / "last.ckpt")[type(data).__name__])


@pytest.mark.parametrize("name", CAUSES)
def test_a_misread_folders_checkpoint_is_refused_with_the_cause(name):
    with pytest.raises(ValueError, match=CAUSES[name]):
        restore(name)


@pytest.mark.parametrize("verb", ["test", "fit"])
def test_the_command_line_refuses_it_in_one_line(verb, refuse):
    fit_arguments("ignored-eval")
    assert "split otherwise" in refuse(verb, "--trust-code", old_run("ignored-eval").path)


@pytest.mark.parametrize("name", sorted(FOLDERS.keys() - CAUSES.keys()))
def test_a_folder_that_was_read_rightly_gives_the_same_numbers(name, succeed, no_figures):
    fit, old = fit_arguments(name), old_run(name)
    for new in succeed("test", "--trust-code", old.path), succeed(*fit):
        assert new.summary()["test/loss"] == pytest.approx(old.summary()["test/loss"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("splits-as-classes", (2, 36)), ("ambiguous", (2, 36)), ("floats", (3, 108))],
)
def test_a_misread_folders_model_still_opens(name, shape):
    fit_arguments(name)
    assert torchsal.load_run(old_run(name).path, trust_code=True).layer.weight.shape == shape


def test_a_model_of_misread_recordings_still_opens():
    assert len(torchsal.load_run(old_run("cut-mp3").path).readout.synapses.weight) == 10


@pytest.mark.parametrize("state", [{}, {"digest": "of every fifth file", "former_layout": False}])
def test_a_checkpoint_that_tested_every_fifth_file_is_refused_if_others_test_now(state):
    fit_arguments("plain")
    for file in list(Path("plain").rglob("*.png")):
        file.rename(file.with_stem(f"photo{file.stem}"))
    with pytest.raises(ValueError, match="split otherwise"):
        Images("folder", "plain").load_state_dict({"seed": 0, "classes": ["a", "b", "c"]} | state)


def test_a_checkpoint_of_the_first_release_is_refused_if_it_has_seen_masks():
    for name in "ab":
        images(f"train/{name}", f"test/{name}", classes=["images", "masks"])(Path("mine"))
    with pytest.raises(ValueError, match=r"masks/0\.png are now left out"):
        Images("folder", "mine").load_state_dict({"seed": 0, "classes": ["a", "b"]})


def test_an_old_checkpoint_is_scaled_by_all_training_images(monkeypatch):
    monkeypatch.setattr(module, "SURVEYED", 2)
    fit_arguments("plain")
    data = Images("folder", "plain")
    data.load_state_dict({"seed": 0, "digest": data.digest})
    data.setup("test")
    ((batch, _),) = data.train_dataloader()
    assert (batch.mean(), batch.std(correction=0)) == pytest.approx((0, 1), abs=1e-5)
