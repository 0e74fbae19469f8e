"""What several benchmarks share."""

import io
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

import torchsal

SYMMNET_CHAIN = ((1600, 384), (384, 192), (192, 10))


def fresh_chain() -> list[torchsal.Reciprocal]:
    """SymmNet's fully connected layers, freshly drawn, with biases of 0."""
    torch.manual_seed(0)
    return [torchsal.Reciprocal(n_in, n_out, bias=False) for n_in, n_out in SYMMNET_CHAIN]


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def median_seconds(*functions: Callable[[], object], turns: int) -> list[float]:
    """Let the functions take turns, after one call each to compile and warm up."""
    _, *timed = ([seconds(function) for function in functions] for _ in range(turns + 1))
    return [statistics.median(each) for each in zip(*timed, strict=True)]


def peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def angles(target: torch.nn.Module | list) -> list[float]:
    return [entry.angle for entry in torchsal.alignment(target).values()]


def degrees(values: list[float]) -> str:
    return ", ".join(f"{value:.1f}°" for value in values)


@contextmanager
def checkout_of(commit: str) -> Iterator[Path | None]:
    """Yield a folder that holds the library as of a commit, or None if git does not have that."""
    command, here = ["git", "archive", commit, "torchsal"], Path(__file__).parents[1]
    archive = subprocess.run(command, cwd=here, capture_output=True)
    if archive.returncode:
        print(f"There is no commit {commit} here to compare with.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)
