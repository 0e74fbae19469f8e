"""Running jobs on this machine, each in a process of its own, so that one crash ends no other."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from itertools import cycle, islice
from queue import SimpleQueue
from typing import Any

from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from ..training.parsing import ParsedConfig
from ..training.trainer import is_spiking
from .job import Job


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(
    jobs: Sequence[Job], parallel: int | None = None, threads: int | None = None
) -> tuple[list[dict[str, str]], int]:
    """Return the environment of each job that runs at a time, and the threads of each."""
    gpus = _gpus(jobs)
    if parallel is None:
        parallel = max(cores() // (threads or 1), 1)
        if 0 < len(gpus) < min(parallel, len(jobs)):
            print(f"The runs use a GPU, so they go {len(gpus)} at a time. --jobs changes that.")
            parallel = len(gpus)
    parallel = min(parallel, len(jobs))
    return list(islice(cycle(gpus or [{}]), parallel)), threads or max(cores() // parallel, 1)


def run(
    jobs: Sequence[Job], parallel: int | None = None, threads: int | None = None
) -> Iterator[tuple[Job, str]]:
    """Yield each job as it ends, with how its process ended."""
    slots, threads = plan(jobs, parallel, threads)
    context, processes, has_stopped = _context(), [], threading.Event()
    free: SimpleQueue[dict[str, str]] = SimpleQueue()
    for slot in slots:
        free.put(slot)

    def attend(job: Job) -> tuple[Job, str]:
        slot = free.get()
        try:
            process = context.Process(target=_work, args=(job, threads, os.environ | slot))
            process.start()
            processes.append(process)
            if has_stopped.is_set():  # while the process was starting
                process.kill()
            process.join()
        finally:
            free.put(slot)
        return job, f"Its process ended with status {process.exitcode}."

    pool = ThreadPoolExecutor(len(slots))
    try:
        for future in as_completed([pool.submit(attend, job) for job in jobs]):
            yield future.result()
    finally:
        has_stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
        for process in processes:
            process.kill()  # Checkpoints survive that, and Lightning would delay a gentler signal.


def _context() -> Any:
    """On Linux, torch and Lightning are imported once, in a server that forks for each job.

    Windows cannot fork, and on macOS the system libraries that torch loads may crash in a forked
    process. There, each job starts a new interpreter.
    """
    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    context.set_forkserver_preload([__name__, "torchsal.engine.kernels"])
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


def _gpus(jobs: Sequence[Job]) -> list[dict[str, str]]:
    """Return an environment for each run that the GPUs can take at a time. Runs may use none."""
    runs = [x.point.settings for x in jobs if x.point.settings.get("trainer.accelerator") != "cpu"]
    count = CUDAAccelerator.auto_device_count() if runs else 0
    if count > 1 and all(str(each.get("trainer.devices", 1)) == "1" for each in runs):
        visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(count)))
        return [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in visible.split(",")[:count]]
    if count or any(each.get("trainer.accelerator", "auto") != "auto" for each in runs):
        return [{}]
    models = {each.get("model.class_path") for each in runs}
    return [{}] if MPSAccelerator.is_available() and not all(map(_is_spiking, models)) else []


def _is_spiking(class_path: object) -> bool:
    """Whether a model stays on the CPU of a Mac, which only a built one can tell."""
    with suppress(ValueError, MemoryError):  # Its own run reports an error.
        return is_spiking(ParsedConfig({"model": {"class_path": class_path}}).build("model"))
    return False
