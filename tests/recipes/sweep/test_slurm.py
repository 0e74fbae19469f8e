"""The real submitit, with small scripts in the place of Slurm's commands."""

import os
import sys
from pathlib import Path

import pytest

from torchsal_recipes.runs.folder import Run

COMMANDS = {
    "sbatch": """
        cp "$1" submitted.sh
        export SLURM_JOB_ID=7 SLURM_NTASKS=1 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0
        (bash submitted.sh; if [ -e requeued ]; then bash submitted.sh; fi) >slurm.log 2>&1 &
        echo "Submitted batch job 7"
    """,
    "srun": f'while [ "$1" != "{sys.executable}" ]; do shift; done; exec "$@"',
    "scontrol": 'echo "$@" >requeued',
    "sacct": "true",
}


@pytest.fixture
def slurm(sandbox, tmp_path, monkeypatch):
    for name, script in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2] / "support"))


@pytest.mark.slow
def test_options_are_written_once_and_a_job_at_its_limit_is_requeued_and_resumes(slurm, command):
    Path("count.yaml").write_text("model.class_path: toy_recipes.TimesOut\ntrainer.max_epochs: 3")
    options = "cpus-per-task=3", "job_name=mine", "time=0:05:00", "mem-per-cpu=1G", "exclusive"
    status, output = command("sweep", "count.yaml", "--slurm", *options)
    assert status == 0, output.out
    lines = Path("submitted.sh").read_text().splitlines()
    for flag in "cpus-per-task=3", "job-name=mine", "time=0:05:00", "mem-per-cpu=1G", "exclusive":
        assert [x for x in lines if x.startswith(f"#SBATCH --{flag.split('=')[0]}")] == [
            f"#SBATCH --{flag}"
        ]
    assert Path("requeued").read_text() == "requeue 7\n"
    (summary,) = Path("runs").rglob("summary.json")
    rows = Run(summary.parent).metrics()
    assert [(row["total"], row["threads"]) for row in rows] == [(3, 3), (6, 3), (9, 3)]
    assert "last.ckpt" in (summary.parent / "config.yaml").read_text()


def test_all_spellings_mean_the_same_and_mistakes_are_named(slurm, command):
    Path("sbatch").write_text('#!/bin/sh\ncp "$1" submitted.sh\nexit 1\n')
    for word in "cpus-per-task=8", "cpus_per_task=8", "--slurm=--cpus-per-task=8", "c=8":
        assert "Slurm refused" in command("sweep", "microcircuit/fa", "--slurm", word)[1].err
        lines = Path("submitted.sh").read_text().splitlines()
        assert [x for x in lines if x.startswith("#SBATCH --c")] == ["#SBATCH --cpus-per-task=8"]
        assert "#SBATCH --time=24:00:00" in lines
    assert "cpus-per-task" in command("sweep", "microcircuit/fa", "--slurm", "c=many")[1].err


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a\ntouch x\n#", []),
        ("a", ["--out", "runs\ntouch x\n#"]),
        ("a", ["partition=cpu\ntouch x\n#"]),
        ("a", ["nice\ntouch x\n#"]),
    ],
)
def test_a_line_break_never_starts_a_command(name, options, slurm, command):
    Path("sbatch").write_text('#!/bin/sh\ncp "$1" submitted.sh\nexit 1\n')
    Path(f"{name}.yaml").write_text("extends: microcircuit/fa")
    status, output = command("sweep", f"{name}.yaml", "--slurm", *options)
    assert status == 2
    if options:
        assert "line break" in output.err
    else:
        assert "#SBATCH --job-name=torchsal-a-touch-x" in Path("submitted.sh").read_text().split(
            "\n"
        )
