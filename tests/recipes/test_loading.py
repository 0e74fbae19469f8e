import shutil
import tarfile
from pathlib import Path

import pytest
import torch

import torchsal
from torchsal_recipes.data.module import Images
from torchsal_recipes.loading import load_run
from torchsal_recipes.runs.folder import Run

STORED = Path(__file__).parents[1] / "stored"

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]


def assert_has_the_angles_of(model, run):
    logged = {k: x for k, x in Run(run).summary().items() if k.startswith("angle/")}
    angles = {f"angle/{k}": x.angle for k, x in torchsal.alignment(model).items()} if logged else {}
    assert angles == pytest.approx(logged, abs=0.05)


def test_the_model_scores_as_its_run_did_on_its_own_chip_and_on_another(tiny, succeed):
    fit = succeed(
        *tiny,
        "--rule.name=bp",
        "--rule.include=fc2",
        "--substrate.synapse=0.5",
        "--trainer.max_epochs=1",
    )
    moved = succeed("test", "--trust-code", fit.path, "--substrate.synapse=0")
    data = Images("sample", batch_size=32)
    data.setup("test")
    images, labels = map(torch.cat, zip(*list(data.test_dataloader())[:2], strict=True))
    for run in fit, moved:
        before = torch.get_rng_state()
        model = load_run(run.path, trust_code=True)
        assert torch.get_rng_state().equal(before)
        loss = torch.nn.functional.cross_entropy(model(images), labels).item()
        assert loss == pytest.approx(run.summary()["test/loss"], rel=1e-5)
        assert_has_the_angles_of(model, run.path)
    shutil.rmtree(fit.path)
    with pytest.raises(FileNotFoundError, match="no longer there"):
        load_run(moved.path, trust_code=True)


@pytest.mark.slow
def test_a_model_keeps_its_precision(tiny, succeed):
    run = succeed(
        *tiny,
        "--rule.name=bp",
        "--rule.include=fc2",
        "--trainer.precision=64",
        "--trainer.max_epochs=1",
    )
    stored = torch.load(run.path / "last.ckpt")["state_dict"]
    torch.testing.assert_close(
        load_run(run.path, trust_code=True).state_dict(), stored, rtol=0, atol=0
    )


@pytest.mark.parametrize("release", ["dc4af2b", "d4c1824"])
def test_the_runs_of_an_earlier_release_load_without_their_data(release):
    with tarfile.open(STORED / release / "runs.tar.xz") as packed:
        packed.extractall(filter="data")
    files = list(Path("runs").rglob("last.ckpt"))
    assert len(files) >= 3
    for file in files:
        model = load_run(file.parent)
        stored = torch.load(file)["state_dict"]
        weights = {key: x for key, x in stored.items() if isinstance(x, torch.Tensor)}
        torch.testing.assert_close({key: model.state_dict()[key] for key in weights}, weights)
        assert not model.training
    if release == "dc4af2b":
        (point,) = Path("runs").glob("sweep-*/*")
        assert load_run(point).circuit.rule == "fa"
        with pytest.raises(ValueError, match="holds no trained model"):
            load_run("runs/two-layer-1")
        with pytest.raises(ValueError, match="holds 7 runs"):
            load_run("runs")


def test_an_old_checkpoint_without_hyperparameters_asks_its_data_module():
    assert load_run(STORED / "dc4af2b" / "tiny.ckpt", trust_code=True).fc1.in_features == 16


@pytest.mark.slow
def test_the_demos_models_load_by_their_files(succeed):
    run = succeed("demo", "--epochs=1")
    angle = torchsal.alignment(load_run(run.path / "sal.ckpt"))["fc4"].angle
    assert angle == pytest.approx(run.summary()["sal/angle/fc4"])
    with pytest.raises(ValueError, match=r"one of: .*bp\.ckpt"):
        load_run(run.path, trust_code=True)


def test_what_cannot_be_loaded_is_named():
    checkpoint = torch.load(STORED / "dc4af2b" / "tiny.ckpt")
    section = checkpoint["torchsal"]["config"]["model"]
    section["init_args"]["width"] += 1
    torch.save(checkpoint, "wider.ckpt")
    section["class_path"] = "nowhere.Net"
    torch.save(checkpoint, "lost.ckpt")
    torch.save({"weight": torch.ones(1)}, "foreign.ckpt")
    for name, message in (
        ("wider", "do not fit Tiny"),
        ("lost", "PYTHONPATH"),
        ("foreign", "not wr"),
    ):
        with pytest.raises(ValueError, match=message):
            load_run(f"{name}.ckpt", trust_code=True)
    with pytest.raises(FileNotFoundError, match="no run"):
        load_run("nowhere")
