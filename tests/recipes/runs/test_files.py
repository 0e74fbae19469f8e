import os
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

from torchsal_recipes.runs.files import replacing
from torchsal_recipes.runs.folder import Run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@contextmanager
def disk_of(size):
    """Let the system refuse every write past this size of a file."""
    resource = pytest.importorskip("resource")
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("size", [0, 5_000, 300_000])
def test_a_full_disk_under_torch_save_is_named_and_loses_nothing(size):
    Path("last.ckpt").write_text("before")
    full = pytest.raises(OSError, match=r"no space .* last\.ckpt .* Free some space")
    with full, disk_of(size), replacing(Path("last.ckpt")) as stream:
        torch.save(torch.ones(100_000), stream)
    assert {file.name: file.read_text() for file in Path().iterdir()} == {"last.ckpt": "before"}


@pytest.mark.parametrize(("size", "file"), [(10, "run.json"), (4_000, "last.ckpt")])
def test_a_fit_on_a_full_disk_ends_in_one_line(size, file, command):
    with disk_of(size):
        status, output = command("fit", "--model=toy_recipes.Counter", "--trainer.max_epochs=1")
    (line,) = output.err.splitlines()
    assert (status, file in line, "Free some space" in line) == (2, True, True)
    assert not list(Path("runs").rglob("*.part"))
    assert all(Run(folder) for folder in Path("runs").iterdir())


def test_a_full_disk_under_the_metrics_is_named():
    with Run.start("runs", "a", {}) as run:
        run.log({"loss": 1})
        with pytest.raises(OSError, match=r"no space .*metrics\.csv"), disk_of(11):
            run.log({"loss": 0.25})
    assert run.metrics() == [{"loss": 1}]


def test_the_next_run_removes_old_drafts_only():
    with Run.start("runs", "a", {}) as run:
        kept, old = [".last.ckpt.0a1b.part", ".download.part"], [".old.png.1@elsewhere.part"]
        for name in *kept, *old:
            (run.path / name).touch()
        for name in *old, ".download.part":
            os.utime(run.path / name, (0, 0))
        with Run.start("runs", "b", {}):
            assert {file.name for file in run.path.glob(".*")} == set(kept)
