"""Numba's cache on disk."""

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
    assert compiled.kernel(scope["double"])(21) == 42
