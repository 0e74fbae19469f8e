"""What kernels are built from: numba's cache on disk, aligned arrays and threads."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import torchsal
from torchsal.engine import kernels
from torchsal.engine.kernels.rows import ALIGNMENT, aligned_zeros, empty_floats
from torchsal.engine.kernels.threads import run_briefly

PROGRAM = """
import torch
import torchsal
from torchsal.engine.sequences.cpu import glm

u = torch.zeros(1, 1, requires_grad=True)
torchsal.GLM(2)(u).backward()
print(u.grad.item(), len(glm._forward.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_kernel_is_cached_until_a_constant_of_its_helper_changes(tmp_path):
    def slope_and_hits():
        output = subprocess.check_output([sys.executable, "-B", "-c", PROGRAM], cwd=tmp_path)
        return tuple(map(float, output.split()))

    copy, skipped = tmp_path / "torchsal", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torchsal.__file__).parent, copy, ignore=skipped)
    assert slope_and_hits() == pytest.approx((2 / 9, 0), rel=1e-4)
    assert slope_and_hits() == pytest.approx((2 / 9, 1), rel=1e-4)
    helper = copy / "engine" / "kernels" / "firing.py"
    helper.write_text(helper.read_text("utf-8").replace("1 / math.log", "2 / math.log"), "utf-8")
    assert slope_and_hits() == pytest.approx((4 / 25, 0), rel=1e-4)


def test_kernels_compile_when_no_cache_folder_is_writable():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # no file, so numba finds no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert kernels.kernel(scope["double"])(21) == 42


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Return a function that makes one kernel anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make():
        def double(x):
            return 2 * x

        return kernels.kernel(double)

    return make


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: bytes(len(x))]
)
def test_a_damaged_file_is_written_anew(suffix, damage, fresh_kernel, tmp_path):
    fresh_kernel()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in 0, 1:
        kernel = fresh_kernel()
        assert (kernel(21), len(kernel.stats.cache_hits)) == (42, hits)


def test_the_code_for_other_arguments_is_not_run(fresh_kernel, tmp_path):
    kernel = fresh_kernel()
    kernel(1), kernel(0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert fresh_kernel()(0.25) == 0.5


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_failed_write_is_survived_with_a_remedy(code, fresh_kernel, monkeypatch, tmp_path):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    kernel = fresh_kernel()
    monkeypatch.setattr(os, "replace", fail)
    with pytest.warns(UserWarning, match=f"{os.strerror(code)}.*NUMBA_CACHE_DIR"):
        assert kernel(21) == 42
    assert not [each for each in tmp_path.rglob("*") if each.is_file()]


def test_arrays_start_on_a_cache_line():
    for size in range(1, 40):
        for array in empty_floats(size, 3), aligned_zeros(size, np.int16):
            assert torch.from_numpy(array).data_ptr() % ALIGNMENT == 0


@pytest.mark.parametrize("cost", [1, 2**40])
def test_brief_work_does_each_job_once_and_leaves_no_thread(threads, cost):
    threads(3)
    done = np.zeros(10)

    def work(first, end):
        done[first:end] += 1

    run_briefly(work, 10, cost)
    assert done.tolist() == [1] * 10
    assert not any(each.name.startswith("torchsal") for each in threading.enumerate())


@pytest.mark.parametrize("failing", [1, 10])
def test_brief_work_passes_on_an_error_from_any_thread(threads, failing):
    threads(3)
    with pytest.raises(ZeroDivisionError):
        run_briefly(lambda first, end: 1 / (end - failing), 10, 2**40)


def test_a_terminal_hears_of_compiling_but_not_of_loading(fresh_kernel, monkeypatch):
    notes = []
    monkeypatch.setattr("torchsal.progress.note", notes.append)
    for _ in range(2):
        fresh_kernel()(1)
        assert len(notes) == 1
