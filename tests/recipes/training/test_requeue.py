"""Fits under Slurm's variables, with a script in the place of scontrol."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from torchsal_recipes.training import checkpoints

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
    pytest.mark.skipif(sys.platform == "win32", reason="Slurm's signal does not exist there."),
]
FIT = "fit", "--model=toy_recipes.Signalled", "--trainer.max_epochs=3"


@pytest.fixture(autouse=True)
def _in_a_job(sandbox, tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text("#!/bin/sh\n")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"JOB_ID": 7, "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def test_a_checkpoint_in_the_output_folder_is_loaded_by_neither_fit_nor_test(succeed):
    shutil.copy(succeed(*FIT, "--model.stride=100").path / "last.ckpt", "runs/hpc_ckpt_1.ckpt")
    summary = succeed(*FIT).summary()
    assert (summary["total"], summary["test/total"]) == (9, 9)


@pytest.mark.parametrize(("epoch", "file"), [(1, "last.ckpt"), (0, "hpc_ckpt_1.ckpt")])
def test_only_the_same_job_and_command_resume(epoch, file, command, succeed, monkeypatch):
    read, reader = [], checkpoints.read_checkpoint
    monkeypatch.setattr(checkpoints, "read_checkpoint", lambda x: read.append(x) or reader(x))
    Path("signal").write_text(str(epoch))
    assert command(*FIT)[0] == 2
    if epoch:
        assert succeed(*FIT, "--model.stride=2").summary()["test/total"] == 18
        with monkeypatch.context() as other:
            other.setenv("SLURM_JOB_ID", "8")
            other.setenv("SLURM_RESTART_COUNT", "1")
            succeed(*FIT)
    assert not read

    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    run = succeed(*FIT)
    assert set(read) == {Path("runs/Signalled-1", file)}
    assert [row["total"] for row in run.metrics() if "total" in row] == [3, 6, 9]
    assert run.summary()["test/total"] == 9
