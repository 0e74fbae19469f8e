import os
import subprocess
import sys

import pytest

from torchsal_recipes import sharing

pytestmark = pytest.mark.skipif(not sharing._waits(), reason="this system does not count waits")

# The program shares one core with three others, and then has it to itself.
CROWDED = """
import os, subprocess, sys, threading, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import torch
from torchsal_recipes import sharing

def spare_threads():
    return len(os.listdir("/proc/self/task")) - threading.active_count() - others

others = 0
others = spare_threads()
sharing.watch_the_cores()
crowd = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(3)]
deadline = time.monotonic() + 30
while spare_threads() < 1 and time.monotonic() < deadline:
    pass
print(spare_threads() > 0)
for each in crowd:
    each.kill()
while (spare_threads() or threading.active_count() > 2) and time.monotonic() < deadline + 30:
    time.sleep(0.5)
print(spare_threads() > 0)
"""


def printed(code, **settings):
    inherited = {k: v for k, v in os.environ.items() if "OMP_" not in k}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=inherited | settings, text=True).split()


def test_only_the_command_line_watches_the_cores_and_the_user_has_the_last_word():
    def threads(code, **settings):
        return printed(f"{code}; import threading; print(threading.active_count())", **settings)[-1]

    command = "from torchsal_recipes.cli import main; main([])"
    assert threads(command) != "1"
    assert threads(command, GOMP_SPINCOUNT="7") == threads(command, OMP_WAIT_POLICY="active") == "1"
    assert threads("import torchsal, torchsal_recipes.cli") == "1"


@pytest.mark.slow
def test_openmp_has_more_threads_than_cores_only_while_they_are_crowded():
    assert printed(CROWDED) == ["True", "False"]


def test_a_system_that_counts_no_waits_gets_brief_spinning(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    sharing.prepare_environment()
    assert "GOMP_SPINCOUNT" not in os.environ
    monkeypatch.setattr(sharing, "_TASKS", tmp_path / "absent")
    sharing.prepare_environment()
    assert int(os.environ["GOMP_SPINCOUNT"]) < 300_000
