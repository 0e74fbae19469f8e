"""Progress of long work, on standard error: a bar on a terminal, and a few plain lines in a log.

Nothing appears for the first seconds, or with ``TORCHSAL_PROGRESS=0``. Work reports its progress
wherever it is, and only the outermost task shows it.
"""

import os
import sys
import threading
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TypeVar

QUIET_SECONDS, _TICK_SECONDS = 3.0, 0.25
_Item = TypeVar("_Item")


@dataclass
class _Task:
    label: str
    started: float = field(default_factory=time.monotonic)
    done: float = 0.0
    #: The share of the task that the present piece of work stands for.
    span: tuple[float, float] = (0.0, 1.0)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def time_left(self) -> str:
        """A note on the time that the rest will take at the pace so far, if that can be told."""
        if not 0.02 <= self.done < 1:  # At the very start, the pace says little.
            return ""
        left = self.seconds * (1 - self.done) / self.done
        return f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"


class _OwnTasks(threading.local):
    def __init__(self) -> None:
        self.stack: list[_Task] = []


_own = _OwnTasks()
# The labels that have been written to this process's log, which would otherwise get lines for every
# phase of a training. This decides only what is printed.
_logged: set[str] = set()


@contextmanager
def task(label: str) -> Iterator[None]:
    """Mark the code inside as one task, whose progress is shown under this label."""
    stack, finished, watcher = _own.stack, threading.Event(), None
    stack.append(_Task(label))
    try:
        if len(stack) == 1 and os.environ.get("TORCHSAL_PROGRESS") != "0" and sys.stderr:
            show = _draw_bar if sys.stderr.isatty() else _write_lines
            watcher = threading.Thread(target=show, args=(stack, finished), daemon=True)
            watcher.start()
        yield
    finally:
        finished.set()
        if watcher and watcher.is_alive():
            watcher.join()
        stack.pop()


def reach(share: float) -> None:
    """Report that this share of the present piece of work is done."""
    if _own.stack:
        own = _own.stack[-1]
        own.done = max(own.done, own.span[0] + share * (own.span[1] - own.span[0]))


@contextmanager
def part(start: float, end: float) -> Iterator[None]:
    """Let the code inside stand for this range of the present piece of work, within 0 to 1."""
    own = _own.stack[-1] if _own.stack else _Task("")
    low, high = whole = own.span
    own.span = low + start * (high - low), low + end * (high - low)
    try:
        yield
        reach(1)
    finally:
        own.span = whole


def each(items: Collection[_Item], sizes: Sequence[float] = ()) -> Iterator[_Item]:
    """Iterate, with a part for each item that is in proportion to its size, or else equal."""
    ends = list(accumulate(sizes or [1] * len(items), initial=0))
    for item, (start, end) in zip(items, pairwise(ends), strict=True):
        with part(start / ends[-1], end / ends[-1]):
            yield item


def over(items: Collection[_Item], label: str) -> Iterator[_Item]:
    """Iterate as a task of its own, with an equal part for each item."""
    with task(label):
        yield from each(items)


def _title(stack: list[_Task]) -> str:
    return ": ".join(each.label for each in stack[:] if each.seconds >= QUIET_SECONDS)


def _draw_bar(stack: list[_Task], finished: threading.Event) -> None:
    if finished.wait(QUIET_SECONDS):
        return
    from tqdm import tqdm

    layout = "{desc}{percentage:3.0f}%|{bar}|{postfix}"
    with tqdm(total=1, desc=f"{_title(stack)} ", bar_format=layout, leave=False) as bar:
        while not finished.wait(_TICK_SECONDS):
            bar.n, bar.desc = min(stack[0].done, 1), f"{_title(stack)} "
            bar.set_postfix_str(f"{stack[0].seconds:.0f} s{stack[0].time_left}")


def _write_lines(stack: list[_Task], finished: threading.Event) -> None:
    first, due = stack[0], QUIET_SECONDS
    if first.label in _logged:
        return
    while not finished.wait(due - first.seconds):
        _logged.add(first.label)
        share = f", {first.done:.0%}{first.time_left}" if first.done else ""
        print(
            f"torchsal: {_title(stack)}, {first.seconds:.0f} s{share}", file=sys.stderr, flush=True
        )
        due *= 3
