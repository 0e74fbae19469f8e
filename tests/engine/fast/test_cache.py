"""Numba's cache on disk."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import torchsal
from torchsal.engine.fast.helpers import compiled

PROGRAM = """
import torch
from torchsal.engine.fast import driven

ones = torch.ones(1, 1)
slope = driven.pass_back(0 * ones, ones.bool(), ones, 2).item()
print(slope, len(driven._pass_back.stats.cache_hits))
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
    helper = copy / "engine" / "fast" / "firing.py"
    helper.write_text(helper.read_text("utf-8").replace("1 / math.log", "2 / math.log"), "utf-8")
    assert slope_and_hits() == pytest.approx((4 / 25, 0), rel=1e-4)


def test_kernels_compile_when_no_cache_folder_is_writable():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # no file, so numba finds no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert compiled.kernel(scope["double"])(21) == 42


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Return a function that makes one kernel anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make():
        def double(x):
            return 2 * x

        return compiled.kernel(double)

    return make


def flipped(stored):
    at = stored.index(b"ELF") + 80 if b"ELF" in stored else len(stored) // 2
    return stored[:at] + bytes(255 - byte for byte in stored[at : at + 8]) + stored[at + 8 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[: len(x) // 2], flipped])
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
