"""``make gpu`` is known to work before it meets a card."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "gpu.py"

pytestmark = pytest.mark.slow


def run(*arguments, **settings):
    pytest.importorskip("triton")
    command = [sys.executable, SCRIPT, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | settings)
    return result.returncode, result.stdout + result.stderr


def test_every_part_rehearses_on_the_cpu():
    status, output = run("--device", "cpu", "--seconds", "3000")
    assert status == 0, output
    summary = output.partition("== summary")[2]
    assert summary.count(": passed") == 8
    for target in "20", "10", "50%", "no wait", "500 and 2", "0.2 s", "2 s", "+10% on stock":
        assert f"(target: {target})" in summary


def test_it_fails_without_a_card():
    status, output = run(CUDA_VISIBLE_DEVICES="")
    assert (status, "no CUDA card" in output) == (1, True)


def test_a_part_that_runs_out_of_time_fails_and_the_next_one_still_starts():
    status, output = run("--device", "cpu", "--seconds", "0", "gpt2", "tests")
    assert (status, output.count("OUT OF TIME")) == (1, 2)
