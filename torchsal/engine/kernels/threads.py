"""Run a kernel on torch's number of threads.

Kernels are serial and release the GIL. Numba's own thread pool is never started, since it clashes
with torch's and with forked data loaders. A pool for each call leaves no thread for a fork to
inherit. In both functions, ``work`` does the independent tasks in ``range(first, end)``.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise

import numpy as np
import torch

_SHARES_PER_THREAD = 8
# Short work gets a thread for this many updates of a neuron, which take a few milliseconds.
_COST_PER_THREAD = 2**22


def run_long(work: Callable[[int, int, np.ndarray], None], tasks: int) -> None:
    """Call ``work(first, end, stop)`` to cover all tasks, which may take any time.

    The calling thread only waits, so that Ctrl-C reaches it at once. ``stop[0]`` then turns
    nonzero, and ``work`` should return soon.
    """
    stop = np.zeros(1, np.uint8)
    work(0, 0, stop)  # compiles here, where it can be interrupted
    threads = min(torch.get_num_threads(), tasks)
    shares = 1 if threads == 1 else min(tasks, threads * _SHARES_PER_THREAD)
    with ThreadPoolExecutor(threads, thread_name_prefix="torchsal") as pool:
        try:
            futures = [pool.submit(work, *share, stop) for share in _split(tasks, shares)]
            while wait(futures, timeout=0.2).not_done:  # Windows cannot interrupt an endless wait.
                pass
        finally:
            stop[0] = 1
    for future in futures:
        future.result()


def run_briefly(work: Callable[[int, int], None], tasks: int, cost: int, shares: int = 4) -> None:
    """Call ``work(first, end)`` on this thread, with helpers if the work is worth starting them.

    After each of torch's operations, its OpenMP threads spin on the other cores for some
    milliseconds, so a helper may start late and run slowly. The caller therefore does not wait:
    helpers take shares from the front, and it takes those that are left from the back. Ctrl-C
    reaches it between shares.

    ``cost`` is the size of all tasks together, in updates of one neuron for one step. More
    ``shares`` for each thread balance the threads better, but each has its own set-up.
    """
    threads = min(torch.get_num_threads(), tasks, cost // _COST_PER_THREAD)
    if threads <= 1:
        return work(0, tasks)
    work(0, 0)  # compiles here, where it can be interrupted
    *offered, own = _split(tasks, min(tasks, threads * shares))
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


def _split(tasks: int, shares: int) -> list[tuple[int, int]]:
    return list(pairwise(tasks * share // shares for share in range(shares + 1)))
