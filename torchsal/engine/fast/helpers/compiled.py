"""Compile kernels with numba, and run them on several threads.

Kernels are serial and release the GIL. Numba's own thread pool is never started, since it clashes
with torch's and with forked data loaders.
"""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

from torchsal import progress
from torchsal.engine.fast.helpers.cache import cache_on_disk

_SHARES_PER_THREAD = 8
# Short work gets a thread for this many updates of a neuron, which take a few milliseconds.
_COST_PER_THREAD = 2**22


def _digest_of_sources() -> str:
    """Hash all source that a kernel can be built from: the packages ``engine`` and ``neuron``."""
    package, digest = Path(__file__).parents[3], hashlib.blake2b(digest_size=6)
    for file in sorted([*package.glob("engine/**/*.py"), *package.glob("neuron/**/*.py")]):
        digest.update(file.read_bytes())
    return digest.hexdigest()


_SOURCES = _digest_of_sources()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use, and keep it on disk where that is possible."""
    # Numba files a kernel under its name, and watches only the file that defines it.
    function.__qualname__ += f"_{_SOURCES}"
    compiled: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if hasattr(compiled, "compile"):  # Under NUMBA_DISABLE_JIT it is the function itself.
        cache_on_disk(compiled)
        compiled.compile = progress.task("compiling, once")(compiled.compile)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. It cannot be called from Python."""
    return numba.njit(
        error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)


def run_jobs(work: Callable[[int, int, Any], None], jobs: int, reports: bool = False) -> None:
    """Do ``range(jobs)`` on torch's number of threads, for work that may take long.

    ``work(first, end, stop)`` does the jobs in ``range(first, end)``. The calling thread only
    waits, so that Ctrl-C reaches it at once. ``stop[0]`` then turns nonzero, and ``work`` should
    return soon. With ``reports``, the share of the jobs that is done is shown as progress.
    """
    stop = np.zeros(1, np.uint8)
    work(0, 0, stop)  # compiles here, where it can be interrupted
    threads = min(torch.get_num_threads(), jobs)
    shares = 1 if threads == 1 and not reports else min(jobs, threads * _SHARES_PER_THREAD)
    # A pool for each call leaves no thread behind for a fork to inherit.
    with ThreadPoolExecutor(threads, thread_name_prefix="torchsal") as pool:
        try:
            futures = [pool.submit(work, *share, stop) for share in _split(jobs, shares)]
            # Windows cannot interrupt an endless wait.
            while left := wait(futures, timeout=0.2).not_done:
                progress.reach(reports * (1 - len(left) / shares))
        finally:
            stop[0] = 1
    for future in futures:
        future.result()


def run_briefly(work: Callable[[int, int], None], jobs: int, cost: int, shares: int = 4) -> None:
    """Do ``range(jobs)`` on the calling thread, with helpers if the work is worth starting them.

    After each of torch's operations, its OpenMP threads spin on the other cores for some
    milliseconds, so a helper may start late and run slowly. The caller therefore does not wait:
    helpers take shares from the front, and it takes those that are left from the back. Ctrl-C
    reaches it between shares.

    Args:
        work: ``work(first, end)`` does the jobs in ``range(first, end)``.
        jobs: How many independent jobs there are.
        cost: The size of all jobs together, in updates of one neuron for one step.
        shares: Into how many calls each thread's work is cut. More of them balance the threads
            better, but each has its own set-up.
    """
    threads = min(torch.get_num_threads(), jobs, cost // _COST_PER_THREAD)
    if threads <= 1:
        return work(0, jobs)
    work(0, 0)  # compiles here, where it can be interrupted
    *offered, own = _split(jobs, min(jobs, threads * shares))
    pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="torchsal")
    try:
        futures = {share: pool.submit(work, *share) for share in offered}
        work(*own)
        for share, future in reversed(futures.items()):
            if future.cancel():
                work(*share)
            else:
                future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _split(jobs: int, shares: int) -> list[tuple[int, int]]:
    return list(pairwise(jobs * share // shares for share in range(shares + 1)))
