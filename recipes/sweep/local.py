"""Running jobs on this machine, each in a process of its own."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import wait
from typing import Any

from .job import Job


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(jobs: Sequence[Job], parallel: int, threads: int) -> Iterator[tuple[Job, str]]:
    """Yield each job as it ends, with how its process ended."""
    context = _context()
    waiting = deque(jobs)
    running: dict[Any, tuple[Job, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < parallel:
                job = waiting.popleft()
                process = context.Process(target=_work, args=(job, threads, dict(os.environ)))
                process.start()
                running[process.sentinel] = job, process
            for sentinel in wait(list(running)):
                job, process = running.pop(sentinel)
                process.join()
                yield job, f"Its process ended with status {process.exitcode}."
    finally:
        for _, process in running.values():
            process.kill()  # Checkpoints survive that, and Lightning would delay a gentler signal.
            process.join()


def _context() -> Any:
    """Where processes can fork, torch and Lightning are imported once for all of them."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchsal_recipes.training.fit", "torchsal.engine.fast"])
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
