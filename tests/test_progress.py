import io
import re
import threading
import time

import pytest
import torch

import torchsal
from torchsal import progress
from torchsal.engine.fast.helpers import compiled


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_logged", set())


def work_until(stream, text):
    with progress.task("long work"), progress.part(0.5, 1):
        progress.reach(0.5)
        for _ in range(2000):
            if text in stream.getvalue():
                break
            time.sleep(0.01)
    return stream.getvalue()


def test_a_terminal_gets_a_bar(impatient, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    assert re.search(r"\rlong work +75%\|", work_until(stream, "75%"))


def test_the_time_left_follows_the_sizes_of_the_parts(impatient, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    with progress.task("long work"):
        parts = progress.each("abc", sizes=[1, 4, 5])
        next(parts), next(parts)
        progress._own.stack[0].started -= 60  # A tenth has taken a minute.
        for _ in range(2000):
            if "9 min left" in stream.getvalue():
                break
            time.sleep(0.01)
        parts.close()
    assert re.search(r"10%.*6\d s, about 9 min left", stream.getvalue())


def test_a_log_gets_plain_lines_and_only_for_the_first_of_its_kind(impatient, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    first = work_until(stream, "75%")
    assert re.fullmatch(r"(torchsal: long work, \d+ s(, 75%, about \d+ s left)?\n)+", first)
    with progress.task("long work"):
        time.sleep(0.05)
    assert stream.getvalue() == first


def test_short_work_shows_nothing_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    threads = threading.active_count()
    with pytest.raises(KeyError), progress.task("short work"):
        raise KeyError
    assert (stream.getvalue(), threading.active_count()) == ("", threads)


def test_phases_and_compilations_are_tasks_whose_shares_rise_to_the_end(monkeypatch):
    def note(share):
        reach(share)
        seen.append((progress._own.stack[0].label, progress._own.stack[0].done))

    seen, reach = [], progress.reach
    monkeypatch.setattr(progress, "reach", note)
    torchsal.align([torchsal.Reciprocal(20, 20)], 8192, backend="torch")
    labels, shares = zip(*seen, strict=True)
    assert set(labels) == {"a phase of SAL"}
    assert list(shares) == sorted(shares)
    assert {0.125, 0.25, 0.5, 1} <= set(shares)

    class Watched(progress._Task):
        def __init__(self, label):
            super().__init__(label)
            seen.append(label)

    monkeypatch.setattr(progress, "_Task", Watched)
    exec("def double(x): return 2 * x", scope := {})
    assert compiled.kernel(scope["double"])(torch.ones(1).item()) == 2
    assert seen[-1] == "compiling, once"
