"""Models on substrates, SAL's states and sequence runs of release 0.1.0 behave as they did then."""

import multiprocessing
import subprocess
import sys
import tarfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
import stored_cases
import stored_checks as checks
import torch

from torchsal_recipes.runs.folder import Run

MODELS = "routed recurrent-lif placed-layers placed-attention placed-bare placed-gru placed-lif"
CASES = [
    *((checks.model, name) for name in MODELS.split()),
    (checks.sampler, "placed-sampler"),
    (checks.circuit, "placed-circuit"),
    *((checks.rule_state, name) for name in stored_cases.RULES),
    *((checks.pickled_rule, name) for name in stored_cases.RULES),
]
FITS = "speech-sal_follow", "language-lstm_sal", "language-transformer_sal_follow"


@pytest.fixture
def runs(sandbox):
    stored_cases.write_data()
    with tarfile.open(checks.FOLDER / "runs.tar.xz") as packed:
        packed.extractall(filter="data")
    return Path("runs")


@pytest.mark.parametrize(("check", "name"), CASES)
def test_a_file_gives_its_stored_results(check, name):
    check(name)


@pytest.mark.slow
@pytest.mark.parametrize(("check", "name"), CASES)
def test_a_file_gives_them_in_a_process_that_has_done_nothing_else(check, name):
    # A fork server imports the library once, and gives each file a process of its own.
    has_server = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if has_server else "spawn")
    context.set_forkserver_preload(["torchsal"])
    with ProcessPoolExecutor(1, context) as process:
        process.submit(check, name).result()


def assert_same_scores(new, old):
    scores = {key: value for key, value in old.summary().items() if key.startswith("test/")}
    assert {key: new.summary()[key] for key in scores} == pytest.approx(scores, rel=1e-5)
    assert "test/loss" in scores


@pytest.mark.parametrize("name", FITS)
def test_a_run_scores_as_it_did_and_resumes(name, runs, no_figures, succeed):
    old = Run(runs / f"{name}-1")
    assert_same_scores(succeed("test", "--ckpt_path", old.path), old)
    resumed = succeed("fit", "--ckpt_path", old.path, "--trainer.max_epochs=2")
    assert resumed.summary().keys() >= old.summary().keys()
    assert resumed.metrics()[0] == old.metrics()[0]
    assert torch.load(resumed.path / "last.ckpt", weights_only=True)["epoch"] == 1


def test_the_runs_are_reported(runs, no_figures, command):
    status, output = command("report", runs)
    assert (status, "left out" in output.out) == (0, False)
    listed = (runs / "report" / "runs.csv").read_text("utf-8")
    assert all(f"{name}-1" in listed for name in FITS)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_run_scores_as_it_did_in_a_new_process(name, runs):
    old = Run(runs / f"{name}-1")
    arguments = sys.executable, "-m", "torchsal_recipes", "test", "--ckpt_path", old.path
    output = subprocess.run(arguments, capture_output=True, encoding="utf-8")
    assert output.returncode == 0, output.stderr
    assert_same_scores(Run(output.stdout.splitlines()[-1].removeprefix("Results are in ")), old)
