"""Sweeps on stand-ins for machines with GPUs, for macOS and for Windows."""

import io
import os
import sys
import threading
from pathlib import Path

import pytest
import torch
from lightning.fabric.accelerators import MPSAccelerator

from torchsal_recipes.sweep import local
from torchsal_recipes.sweep.grid import read_grid
from torchsal_recipes.sweep.job import jobs_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def jobs_for(config, count=8, **changes):
    changes = {f"trainer.{key}": value for key, value in changes.items()}
    return jobs_of(read_grid(config, {"seeds": list(range(count)), **changes}), Path())


@pytest.fixture
def machine(monkeypatch):
    def with_gpus(gpus):
        monkeypatch.setattr(local, "cores", lambda: 8)
        monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: gpus == "mps"))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 0 if gpus == "mps" else gpus)

    return with_gpus


@pytest.mark.parametrize(
    ("gpus", "config", "changes", "expected"),
    [
        (0, "symmnet/sal", {}, (8, 1)),
        (1, "symmnet/sal", {}, (1, 8)),
        (1, "spiking/sal", {}, (1, 8)),
        (1, "symmnet/sal", {"accelerator": "cpu"}, (8, 1)),
        (1, "ssn/patterns", {}, (8, 1)),
        (2, "symmnet/sal", {}, (2, 4)),
        (2, "symmnet/sal", {"devices": 2}, (1, 8)),
        ("mps", "symmnet/sal", {}, (1, 8)),
        ("mps", "spiking/sal", {}, (8, 1)),
        ("mps", "speech/sal", {}, (8, 1)),
        ("mps", "spiking/sal", {"accelerator": "mps"}, (1, 8)),
    ],
)
def test_runs_at_a_time_and_their_threads(gpus, config, changes, expected, machine):
    machine(gpus)
    for parallel, wanted in (None, expected), (4, (4, 2)):
        slots, threads = local.plan(jobs_for(config, **changes), parallel)
        assert (len(slots), threads) == wanted


def test_runs_at_the_same_time_get_different_gpus(machine, monkeypatch):
    class Process:
        exitcode = 0

        def __init__(self, target, args):
            self.gpu = args[2]["CUDA_VISIBLE_DEVICES"]
            self.start = self.kill = lambda: None

        def join(self):
            """The job on GPU 3 lasts until all have started."""
            given.append(self.gpu)
            if len(given) == 4:
                all_started.set()
            assert self.gpu != "3" or all_started.wait(60)

    given, all_started = [], threading.Event()
    machine(2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setattr(local, "_context", lambda: type("Context", (), {"Process": Process}))
    assert len(list(local.run(jobs_for("symmnet/sal", 4), 2, 1))) == 4
    assert sorted(given) == ["3", "5", "5", "5"]


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_only_linux_forks(platform, monkeypatch):
    monkeypatch.setattr(local, "sys", type("System", (), {"platform": platform}))
    assert local._context().get_start_method() == "spawn"


@pytest.mark.slow
def test_a_sweep_of_new_interpreters_finishes_and_logs_its_failures(command, monkeypatch):
    monkeypatch.setattr(local, "sys", type("System", (), {"platform": "darwin"}))
    Path("count.yaml").write_text("model.class_path: toy_recipes.Counter\ntrainer.max_epochs: 1")
    _, output = command("sweep", "count.yaml", "--model.stride", 1, "größer")
    assert "stride=1: finished" in output.out
    logs = [file.read_text("utf-8") for file in Path("runs").rglob("log.txt")]
    assert sorted("Traceback" in log and "größer" in log for log in logs) == [False, True]


def test_on_windows_the_console_is_left_alone_and_the_log_gets_the_traceback(monkeypatch):
    console = io.StringIO()
    (job,) = jobs_for("symmnet/sal", 1, max_epochs="größer")
    with monkeypatch.context() as windows:
        windows.setattr(sys, "stdout", console)
        windows.setattr(sys, "stderr", console)
        windows.setattr(os, "dup2", lambda *_: console.close())  # as the console's handle is
        windows.setattr(sys, "argv", ["torchsal"])
        windows.setattr(sys.modules["__main__"], "__spec__", None)
        windows.setattr(sys, "platform", "win32")
        job(torch.get_num_threads())
        sys.stdout.close()
    assert console.getvalue() == ""
    log = (job.folder / "log.txt").read_text("utf-8")
    assert "Traceback" in log
    assert "größer" in log
    assert 'failed: Parser key "trainer.max_epochs"' in job.outcome("")
