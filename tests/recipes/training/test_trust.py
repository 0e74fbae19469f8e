"""A run of someone else's is data. Whatever it manages to run here only leaves a marker file."""

import copy
import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint

import torchsal
from torchsal_recipes import cli
from torchsal_recipes.sweep.grid import read_grid

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]

THEIR_MODULE = """
open("marker", "w").close()
from toy_recipes import Scaled as Rule, StopAfterOneEpoch as Hook
from torchsal import AlphaPSP as PSP
from torchsal_recipes.data.text import Text as Data
from torchsal_recipes.models.language import LSTM as Net
"""
WRITER = {"class_path": "logging.FileHandler", "init_args": {"filename": "marker", "mode": "w"}}
TEXT = "A few words, to have something to learn. " * 10
FIT = "language/lstm_fa --model.width=4 --model.depth=1 --data.context=4 --data.batches=2"


def learning(**arguments):
    arguments = {"rule": {"class_path": "torchsal.FA"}} | arguments
    return [{"class_path": "torchsal.lightning.FeedbackLearning", "init_args": arguments}]


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("honest")
    (folder / "text.txt").write_text(TEXT)
    options = f"--data.root={folder / 'text.txt'}", f"--out={folder}", "--trainer.max_epochs=1"
    assert cli.main(["fit", *FIT.split(), *options]) == 0
    return folder / "language-lstm_fa-1"


@pytest.fixture
def theirs(honest, sandbox, tmp_path, monkeypatch):
    """Copy the run, beside a module of theirs that can be imported, and change its config."""
    Path("their_code.py").write_text(THEIR_MODULE)
    monkeypatch.syspath_prepend(tmp_path)

    def changed(changes):
        shutil.copytree(honest, "theirs")
        checkpoint = torch.load("theirs/last.ckpt")
        for path, value in copy.deepcopy(changes).items():
            *sections, key = path.split("/")
            section = checkpoint["torchsal"]["config"]
            for name in sections:
                section = section[name]
            section[key] = value
        torch.save(checkpoint, "theirs/last.ckpt")
        return "theirs"

    yield changed
    sys.modules.pop("their_code", None)


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("model/class_path", "their_code.Net", "their_code.Net"),
        ("model", "their_code.Net", "their_code.Net"),
        ("model/dict_kwargs", {"width": 4}, "dict_kwargs"),
        ("model.class_path", "their_code.Net", "model.class_path"),
        ("model/init_args/architecture", "timm/hf-hub:their/net", "hf-hub:their/net"),
        ("data/class_path", "their_code.Data", "their_code.Data"),
        ("rule/name", "their_code.Rule", "their_code.Rule"),
        ("rule/name", "their_code:Rule", "their_code:Rule"),
        ("rule", "rule", "the rule"),
        ("rule/options/psp", {"class_path": "their_code.PSP"}, "their_code.PSP"),
        ("rule/options/seed", [{"deep": WRITER}], "logging.FileHandler"),
        ("rule/options/seed", json.dumps(WRITER).replace("_p", "\\x5fp"), "logging.FileHandler"),
        ("substrate", {"gain": WRITER}, "logging.FileHandler"),
        ("substrate", {"gain": {"class_path": "torchsal.torch.save"}}, "torchsal.torch.save"),
        ("substrate/gain", {"class_path": "torchsal_recipes.runs.Run"}, "runs.Run"),
        ("trainer/callbacks", [{"class_path": "their_code.Hook"}], "their_code.Hook"),
        ("trainer/callbacks", "ModelCheckpoint", "ModelCheckpoint"),
        ("trainer/callbacks+", "their_code.Hook", "callbacks+"),
        ("trainer/callbacks", learning(rule="their_code.Rule"), "their_code.Rule"),
        ("trainer/callbacks", learning(gradient_alignment="their_code.Net"), "their_code.Net"),
        ("trainer/callbacks", learning(rule="e.E"), "e.E"),
        ("trainer/plugins", ["AsyncCheckpointIO"], "AsyncCheckpointIO"),
        ("trainer/strategy", "their_code.Hook", "their_code.Hook"),
        ("config", "other", "'config'"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_not_ours_is_refused_by_name_before_it_is_imported(
    path, value, named, theirs, refuse
):
    run = theirs({path: value})
    for command in "fit", "validate", "test":
        line = refuse(command, run)
        assert named in line
        assert "--trust-code" in line
    if path.partition("/")[0] == "model":
        with pytest.raises(ValueError, match="trust_code=True"):
            torchsal.load_run(run)
    assert not Path("marker").exists()


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("rule/init_args", {"include": json.dumps(WRITER)}),
        ("trainer/init_args", {"default_root_dir": "marker"}),
    ],
)
def test_a_short_form_leads_nothing_past_the_gate(path, value, theirs, refuse):
    assert "init_args" in refuse("fit", theirs({path: value}), "--trainer.max_epochs=2")
    assert not Path("marker").exists()


def test_trust_builds_their_classes(theirs, succeed):
    run = theirs({"model/class_path": "their_code.Net"})
    assert "test/loss" in succeed("test", run, "--trust-code").summary()
    assert torchsal.load_run(run, trust_code=True).net.head.in_features == 4
    assert Path("marker").exists()


def test_loading_a_model_needs_no_trust_in_the_rest(theirs):
    run = theirs({"rule/name": "their_code.Rule", "trainer/callbacks": ["their_code.Hook"]})
    assert torchsal.load_run(run).net.head.in_features == 4
    assert not Path("marker").exists()


def test_a_config_of_the_users_stands_in_for_the_stored_class(succeed, refuse):
    Path("mine.yaml").write_text("model.class_path: toy_recipes.Counter\ntrainer.max_epochs: 1")
    run = succeed("fit", "mine.yaml", "--model.stride=2")
    resume = "fit", "mine.yaml", "--ckpt_path", run.path, "--trainer.max_epochs=2"
    assert "model.stride=2.0" in refuse(*resume)
    assert succeed(*resume, "--model.stride=2").summary()["total"] == 12


def test_stored_paths_loggers_and_patterns_decide_nothing(theirs, succeed):
    logger = {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": "x"}}
    changes = {"trainer/default_root_dir": "marker", "trainer/logger": logger, "wandb": "offline"}
    changes["trainer/callbacks"] = learning(include=["their_code.Net"])
    run = theirs(changes)
    Path("auto").write_text("class_path: their_code.Hook")  # Named like the trainer's default.
    before = set(Path().iterdir())
    scored = succeed("test", run)
    assert set(Path().iterdir()) - before == {Path("runs")}
    assert not (scored.path / "wandb").exists()


def test_the_working_directory_is_not_searched_for_modules(theirs, succeed, monkeypatch):
    monkeypatch.chdir(theirs({}))
    succeed("test", ".")
    assert str(Path.cwd()) not in sys.path


def test_a_stored_run_downloads_nothing_into_a_folder_of_its_choice(theirs, refuse):
    arguments = {"dataset": "mnist", "root": "marker", "download": True}
    images = {"class_path": "torchsal_recipes.data.module.Images", "init_args": arguments}
    assert "mnist needs" in refuse("test", theirs({"data": images}))


def test_a_callbacks_state_names_no_file_to_delete(theirs, succeed):
    run = theirs({})
    Path("kept").mkdir()
    Path("mine.txt").touch()
    callback = "lightning.pytorch.callbacks.ModelCheckpoint"
    checkpoint = torch.load("theirs/last.ckpt")
    key = ModelCheckpoint("kept").state_key
    checkpoint["callbacks"][key] = {"dirpath": "x", "best_model_path": "kept/../mine.txt"}
    torch.save(checkpoint, "theirs/last.ckpt")
    own = f"--trainer.callbacks+={callback}", "--trainer.callbacks.dirpath=kept"
    succeed("fit", run, *own, "--trainer.max_epochs=2")
    assert Path("mine.txt").exists()


def test_a_report_follows_no_tag_extension_or_link(theirs, honest, command, refuse):
    Path("secret.yaml").write_text("secret: 1")
    shutil.copytree(honest, "all/honest")
    for name, line in {"tag": "x: !!python/object/apply:os.mkdir [marker]", "more": ""}.items():
        config = yaml.safe_load((honest / "config.yaml").read_text())
        config |= {"seed_everything": 1, "extends": str(Path("secret.yaml").resolve())}
        shutil.copytree(honest, f"all/{name}")
        Path("all", name, "config.yaml").write_text(yaml.safe_dump(config) + line)
    Path("all/error.txt").symlink_to(Path("secret.yaml").resolve())
    Path("all/report").symlink_to(Path.cwd())
    assert "symbolic link" in refuse("report", "all")
    assert command("report", "all", "--out=page")[0] == 0
    page = Path("page/index.html").read_text("utf-8")
    assert "Unreadable" in page
    assert "secret: 1" not in page
    assert "secret=1" not in page
    assert not Path("marker").exists()


@pytest.mark.parametrize("name", [".lock", "log.txt"])
def test_a_sweep_writes_through_no_link(name, refuse):
    Path("mine.txt").write_text("mine")
    (point,) = read_grid("microcircuit/fa", {}).points()
    (folder := Path("runs/sweep-microcircuit-fa", point.key)).mkdir(parents=True)
    (folder / name).symlink_to(Path("mine.txt").resolve())
    assert "symbolic link" in refuse("sweep", "microcircuit/fa")
    assert Path("mine.txt").read_text() == "mine"
