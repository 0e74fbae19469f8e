"""Progress bars from tqdm on standard error, which appear only once work has proved to be long.

``TORCHSAL_PROGRESS=0`` turns them off.
"""

import functools
import os
import sys
import threading
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from tqdm import tqdm

#: The seconds until a terminal gets a bar, and those before and between the lines in a log.
QUIET_SECONDS, LOG_SECONDS = 3.0, 30.0
_Item = TypeVar("_Item")


class _Bar(tqdm):
    """A bar that leaves the process as it was, so that workers can still be forked or spawned.

    By default tqdm starts a thread that never ends, and its lock fixes multiprocessing's start
    method.
    """

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class _Lines(_Bar):
    """Whole lines in place of a bar, since a log cannot be overwritten."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:  # Otherwise tqdm is erasing the bar.
            print(f"torchsal: {self}", file=sys.stderr, flush=True)
        return False


def bar(label: str, total: float | None = None) -> tqdm:
    """Return a tqdm bar, to be used in ``with``. It is drawn only by its ``update``.

    Without a ``total`` it shows the time that has passed.
    """
    return _new_bar(None, label, total)


def over(items: Collection[_Item], label: str) -> Iterable[_Item]:
    """Iterate under a bar."""
    return _new_bar(items, label, len(items))


def _new_bar(items: Any, label: str, total: float | None) -> tqdm:
    is_terminal = _is_wanted() and sys.stderr.isatty()
    share = "{percentage:3.0f}%|{bar}|" if is_terminal else "{percentage:.0f}%,"
    return (_Bar if is_terminal else _Lines)(
        items,
        desc=label,
        total=total,
        bar_format="{desc}: " + (share + " {elapsed}, {remaining} left" if total else "{elapsed}"),
        delay=QUIET_SECONDS if is_terminal else LOG_SECONDS,
        mininterval=0.1 if is_terminal else LOG_SECONDS,
        miniters=0,
        smoothing=0,
        leave=False,
        disable=not _is_wanted(),
    )


@functools.cache
def note(text: str) -> None:
    """Tell a terminal, once, of a wait that no bar can measure."""
    if _is_wanted() and sys.stderr.isatty():
        _Bar.write(f"torchsal: {text}", file=sys.stderr)


def _is_wanted() -> bool:
    return sys.stderr is not None and os.environ.get("TORCHSAL_PROGRESS") != "0"
