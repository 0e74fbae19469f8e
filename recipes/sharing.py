"""Let a command's idle threads spin while it has the cores to itself, and sleep while it has not.

Spinning saves a wake-up after each operation. But beside another job it takes that job's core,
whose own thread then holds ours. The library changes no such setting.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_TASKS = Path("/proc/self/task")
_LOOK_SECONDS = 0.2
# The time that our threads together wait for a core, as a share of the time that passes.
_CROWDED, _FREE = 0.35, 0.15


def prepare_environment() -> None:
    """For what cannot be changed later. OpenMP reads this once, when torch loads it."""
    if not _is_left_to_us():
        return
    os.environ.setdefault("KMP_BLOCKTIME", "1")  # Intel's and LLVM's runtimes spin for 200 ms.
    if not _waits():  # This system does not tell, so assume a crowd.
        os.environ["GOMP_SPINCOUNT"] = "300"


def watch_the_cores() -> None:
    """For the rest of this process."""
    if _is_left_to_us() and _waits():
        threading.Thread(target=_watch, args=(_waiting_shares(),), daemon=True).start()


def _is_left_to_us() -> bool:
    return not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys()


def _watch(shares: Iterator[float]) -> None:
    for share in shares:
        if share > _CROWDED:
            holder = threading.Thread(target=_hold_a_spare_team, args=(shares,), daemon=True)
            holder.start()
            holder.join()


def _hold_a_spare_team(shares: Iterator[float]) -> None:
    """GCC's OpenMP hardly spins while it has more threads than cores, even if those are asleep.

    That is its only switch at run time. The team ends with the thread that started it.
    """
    try:
        parallel = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).GOMP_parallel
    except OSError:  # torch is not loaded yet, or has another runtime
        return
    do_nothing = ctypes.CDLL(None).free
    parallel(do_nothing, None, len(os.sched_getaffinity(0)) + 1, 0)
    for share in shares:
        if share < _FREE:
            return


def _waiting_shares() -> Iterator[float]:
    before, then = _waits(), time.monotonic_ns()
    while True:
        time.sleep(_LOOK_SECONDS)
        waits, now = _waits(), time.monotonic_ns()
        yield sum(wait - before.get(task, 0) for task, wait in waits.items()) / (now - then)
        before, then = waits, now


def _waits() -> dict[str, int]:
    """The nanoseconds for which each thread has been ready to run, but had no core."""
    waits = {}
    for task in _TASKS.iterdir() if _TASKS.is_dir() else ():
        with suppress(OSError):  # The thread has just ended, or the system keeps no such count.
            waits[task.name] = int((task / "schedstat").read_bytes().split()[1])
    return waits
