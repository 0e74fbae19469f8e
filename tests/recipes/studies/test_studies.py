import pytest
import torch
import yaml

from torchsal_recipes.data import DATASETS
from torchsal_recipes.data.cut_sample import cut
from torchsal_recipes.models.deep import deep_network


def test_the_demo_separates_the_rules(succeed):
    run = succeed("demo", "--epochs", 2, "--out", "shown")
    summary = run.summary()
    assert summary["bp/angle"] < 0.1 < summary["sal/angle"] < 30 < 70 < summary["fa/angle"]
    # Each accuracy has a standard error of 1.3 points, and the gap is about 5.
    assert summary["sal/test/accuracy"] > summary["fa/test/accuracy"] > 0.6
    assert all(key.partition("/")[0] in ("bp", "fa", "sal") for key in summary)
    assert run.path.parent.name == "shown"
    assert (run.path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert (run.path / "demo.pdf").read_bytes().startswith(b"%PDF")
    checkpoint = torch.load(run.path / "sal.ckpt", weights_only=True)
    deep_network().load_state_dict(checkpoint["state_dict"])
    assert checkpoint["torchsal"]["format"] == 1


def test_noisy_plasticity_on_a_data_folder(succeed, tmp_path):
    cut(DATASETS["sample"].installed, tmp_path / "few", per_class=(20, 10))
    options = ("--root", "few", "--epochs", 1, "--seeds", 1, "--variations", 0.5, 0)
    run = succeed("study", "noisy-plasticity", *options)
    summary = run.summary()
    for rule in ("kp", "sal"):
        assert summary[f"{rule}/0.5/angle"] != summary[f"{rule}/0/angle"]
    assert summary["bp/angle"] < summary["sal/0/angle"] < summary["fa/angle"]
    assert len(run.metrics()) == 6
    assert yaml.safe_load((run.path / "config.yaml").read_text())["variations"] == [0, 0.5]
    assert (run.path / "noisy-plasticity.png").exists()


@pytest.mark.slow
def test_the_substrate_study_sets_a_copy_against_sal(succeed, tmp_path):
    cut(DATASETS["sample"].installed, tmp_path / "few", per_class=(10, 5))
    options = ("--root", "few", "--epochs", 1, "--seeds", 1, "--mismatches", 0.5)
    options += ("--parts", "tiles", "perceptron")
    run = succeed("study", "substrate", *options, "--kinds", "gain", "neuron", "--steps", 200_000)
    summary = run.summary()
    assert summary["bp/gain/0/angle"] < summary["sal/gain/0.3/angle"] < summary["bp/gain/0.3/angle"]
    assert summary["sal/0.5/angle"] < summary["bp/0.5/angle"] < summary["fa/0.5/angle"]
    assert 0 <= summary["sal_follow/0.5/test/accuracy"] <= 1
    assert len(list(run.path.glob("substrate-*.png"))) == 2


@pytest.mark.slow
def test_the_substrate_study_bounds_the_transformer_by_perfect_alignment(succeed, tmp_path):
    (tmp_path / "rhyme.txt").write_text("Round the rugged rock the ragged rascal ran. " * 40)
    options = ("--text", "rhyme.txt", "--epochs", 1, "--seeds", 1, "--transformer-mismatches", 0.5)
    run = succeed("study", "substrate", "--parts", "transformer", *options)
    perfect, following, copy = (
        run.summary()[f"{rule}/transformer/0.5/angle"] for rule in ("perfect", "sal_follow", "bp")
    )
    assert perfect < 0.1 < following < copy / 2
    assert run.summary()["sal_follow/transformer/0.5/val/loss"] < 1  # Guessing gives about 2.8.
    assert [each.name for each in run.path.glob("*.png")] == ["transformer-on-a-chip.png"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("train", "'train'"),
        ("demo --epochs 0", "--epochs"),
        ("demo --epochs many", "'many'"),
        ("study noisy", "noisy-plasticity"),
        ("study noisy-plasticity --variations -1", "--variations"),
        ("study substrate --kinds heat", "--kinds"),
        ("study substrate --parts lstm", "--parts"),
        ("study substrate --text nowhere.txt", "nowhere.txt"),
        ("study noisy-plasticity --root nowhere", "nowhere"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(arguments, named, refuse):
    assert named in refuse(*arguments.split())
