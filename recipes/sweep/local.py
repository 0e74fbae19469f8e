"""Running jobs on this machine, each in a process of its own."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from multiprocessing.connection import wait
from typing import Any

from . import gpus
from .job import Job

# Windows cannot wait for many more at once.
_MOST_PROCESSES_ON_WINDOWS = 60


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(
    jobs: Sequence[Job], parallel: int | None = None, threads: int | None = None
) -> tuple[int, int]:
    """Choose how many jobs run at a time, and the threads of each, where they are not given."""
    if parallel is None:
        parallel = max(cores() // (threads or 1), 1)
        on_gpus = len(gpus.share_out([job.point for job in jobs]))
        if 0 < on_gpus < min(parallel, len(jobs)):
            print(f"The runs use a GPU, so they go {on_gpus} at a time. --jobs changes that.")
            parallel = on_gpus
    if sys.platform == "win32":
        parallel = min(parallel, _MOST_PROCESSES_ON_WINDOWS)
    parallel = max(min(parallel, len(jobs)), 1)
    return parallel, threads or max(cores() // parallel, 1)


def run(jobs: Sequence[Job], parallel: int, threads: int) -> Iterator[tuple[Job, str]]:
    """Yield each job as it ends, with how its process ended."""
    context = _context()
    waiting = deque(jobs)
    free = deque(islice(cycle(gpus.share_out([job.point for job in jobs]) or [None]), parallel))
    running: dict[Any, tuple[Job, Any, str | None]] = {}
    try:
        while waiting or running:
            while waiting and free:
                job, gpu = waiting.popleft(), free.popleft()
                environment = os.environ | ({"CUDA_VISIBLE_DEVICES": gpu} if gpu else {})
                process = context.Process(target=_work, args=(job, threads, environment))
                process.start()
                running[process.sentinel] = job, process, gpu
            for sentinel in wait(list(running)):
                job, process, gpu = running.pop(sentinel)
                process.join()
                free.append(gpu)
                yield job, f"Its process ended with status {process.exitcode}."
    finally:
        for _, process, _ in running.values():
            process.kill()  # Checkpoints survive that, and Lightning would delay a gentler signal.
            process.join()


def _context() -> Any:
    """On Linux, torch and Lightning are imported once, in a server that forks for each job.

    Windows cannot fork, and on macOS the system libraries that torch loads may crash in a forked
    process. There, each job starts a new interpreter.
    """
    if sys.platform != "linux" or "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchsal_recipes.training.fit", "torchsal.engine.kernels"])
    return context


def _work(job: Job, threads: int, environment: dict[str, str]) -> None:
    os.environ.clear()
    os.environ.update(environment)
    threading.Thread(target=_end_with_the_sweep, daemon=True).start()
    job(threads)


def _end_with_the_sweep() -> None:
    if sweep := multiprocessing.parent_process():
        sweep.join()
        os._exit(1)
