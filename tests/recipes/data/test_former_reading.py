"""Checkpoints that an earlier release made of folders that it read rightly, or wrongly."""

import tarfile
from pathlib import Path

import pytest
import torch
from former_folders import FOLDERS, RUNS, fit_arguments

import torchsal
from torchsal_recipes.data.module import Images
from torchsal_recipes.data.sequences import Speech
from torchsal_recipes.runs.folder import Run

CHANGES = {
    "splits-as-classes": "it had the classes test_set, training_set, and now has a, b, c",
    "ignored-eval": "it had 12 train + 3 test files, and now has 15 train + 15 test",
    "ambiguous": "it had the classes big, small, and now is refused",
    "vanished-class": "it had the classes a, b, and now has a, b, c",
    "floats": "now keep their levels",
    "twelve-bits": "now keep their levels",
    "sixteen-bits": "now keep their levels",
    "cut-mp3": "0_s_9.mp3",
}


def old_run(name):
    with tarfile.open(RUNS) as archive:
        archive.extractall(filter="data")
    (folder,) = Path("old", name).iterdir()
    return Run(folder)


@pytest.fixture
def run(command, no_figures):
    """Run a command that must succeed, and return its run and what it has warned of."""

    def run(*arguments):
        status, output = command(*arguments)
        assert status == 0, output.err
        return Run(output.out.splitlines()[-1].removeprefix("Results are in ")), output.err

    return run


@pytest.mark.parametrize("name", FOLDERS)
def test_the_data_module_says_once_whether_the_reading_has_changed(name, capsys):
    data = Speech(name) if "--config=speech/fa" in fit_arguments(name) else Images("folder", name)
    checkpoint = torch.load(old_run(name).path / "last.ckpt")
    for _ in range(2):
        data.load_state_dict(checkpoint[type(data).__name__])
    warned = capsys.readouterr().err
    assert warned.count("reading has changed") == (name in CHANGES)
    assert CHANGES.get(name, "") in warned
    assert data.classes == len([*checkpoint["state_dict"].values()][-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(FOLDERS.keys() - CHANGES.keys()))
def test_a_folder_that_was_read_rightly_gives_the_same_numbers(name, run):
    fit, old = fit_arguments(name), old_run(name)
    for new, warned in run("test", "--trust-code", old.path), run(*fit):
        assert new.summary()["test/loss"] == pytest.approx(old.summary()["test/loss"], rel=1e-4)
        assert "warning" not in warned


@pytest.mark.parametrize(
    "name", [x if x == "floats" else pytest.param(x, marks=pytest.mark.slow) for x in CHANGES]
)
def test_a_misread_folders_checkpoint_tests_and_resumes_with_a_warning(name, run):
    fit_arguments(name)
    resumed, warned = run("fit", "--trust-code", old_run(name).path, "--trainer.max_epochs=2")
    assert CHANGES[name] in warned
    tested, warned = run("test", "--trust-code", resumed.path)
    assert tested.summary()["test/loss"] == resumed.summary()["test/loss"]
    # A model stays on its earlier classes and splits, so it is warned of again.
    assert ("reading has changed" in warned) == ("it had" in CHANGES[name])


@pytest.mark.parametrize(("name", "shape"), [("splits-as-classes", (2, 36)), ("floats", (3, 108))])
def test_load_run_gives_a_misread_folders_model_its_sizes(name, shape):
    fit_arguments(name)
    assert torchsal.load_run(old_run(name).path, trust_code=True).layer.weight.shape == shape


def test_a_misread_folders_checkpoint_keeps_its_splits():
    fit_arguments("ignored-eval")
    data = Images("folder", "ignored-eval")
    data.load_state_dict(torch.load(old_run("ignored-eval").path / "last.ckpt")["Images"])
    assert data.layout.counts == "12 train + 3 test"


def test_a_checkpoint_notices_other_files(capsys):
    fit_arguments("plain")
    state = Images("folder", "plain").state_dict()
    Images("folder", str(Path("plain").rename("moved"))).load_state_dict(state)
    assert not capsys.readouterr().err
    Path("moved/a/0.png").unlink()
    Images("folder", "moved").load_state_dict(state)
    assert "not those that this checkpoint was trained with" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"--data\.size is 9.*6 × 6"):
        Images("folder", "moved", size=9).load_state_dict(state)
