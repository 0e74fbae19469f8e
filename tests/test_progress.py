import io
import re
import subprocess
import sys

import pytest

from torchsal import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    """The seconds that tqdm sees, in a list of one."""
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    monkeypatch.delenv("TORCHSAL_PROGRESS", raising=False)
    return now


def work(stream, monkeypatch, clock, turns, seconds):
    monkeypatch.setattr("sys.stderr", stream)
    for _ in progress.over(range(turns), "long work"):
        clock[0] += seconds
    return stream.getvalue()


def test_a_terminal_gets_a_bar_after_three_seconds(monkeypatch, clock):
    shown = work(Terminal(), monkeypatch, clock, turns=4, seconds=2)
    assert re.findall(r"\rlong work: +(\d+)%\|", shown) == ["50", "75", "100"]
    assert "00:06, 00:02 left" in shown


def test_a_log_gets_a_plain_line_every_half_minute(monkeypatch, clock):
    assert work(io.StringIO(), monkeypatch, clock, turns=80, seconds=1) == (
        "torchsal: long work: 38%, 00:30, 00:50 left\ntorchsal: long work: 75%, 01:00, 00:20 left\n"
    )


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_short_work_shows_nothing_and_long_work_can_be_silenced(stream, monkeypatch, clock):
    assert not work(stream(), monkeypatch, clock, turns=2, seconds=1)
    monkeypatch.setenv("TORCHSAL_PROGRESS", "0")
    assert not work(stream(), monkeypatch, clock, turns=9, seconds=60)


def test_a_bar_leaves_no_thread_and_no_start_method():
    program = (
        f"import multiprocessing, runpy, threading; own = runpy.run_path({progress.__file__!r}); "
        "list(own['over']('abc', 'work')); multiprocessing.set_start_method('spawn'); "
        "assert threading.active_count() == 1"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(("stream", "lines"), [(Terminal, 1), (io.StringIO, 0)])
def test_a_note_reaches_only_a_terminal_and_only_once(stream, lines, monkeypatch, clock):
    monkeypatch.setattr("sys.stderr", stream())
    for _ in range(2):
        progress.note(f"waiting for a {stream.__name__}")
    assert sys.stderr.getvalue().count("torchsal: waiting") == lines
