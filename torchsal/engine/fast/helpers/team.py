"""Run short jobs on the threads that torch already has.

After each of its operations, torch's OpenMP threads spin for a while. Threads of our own would
have to start, and then to share the cores with them, which takes longer than a short job.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsal.engine.fast.helpers.compiled import run_jobs

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _parallel() -> Any:
    """OpenMP's entry point, as GCC's runtime names it and LLVM's and Intel's do too."""
    libraries = (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*")
    try:
        parallel = ctypes.CDLL(str(next(libraries))).GOMP_parallel
    except (OSError, AttributeError, StopIteration):
        return None
    parallel.argtypes = _CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


def run_briefly(
    work: Callable[[int, int, np.ndarray], None], jobs: int, shares_per_thread: int = 1
) -> None:
    """As ``run_jobs``, but the calling thread works too, and hears Ctrl-C only between shares."""
    threads, stop = torch.get_num_threads(), np.zeros(1, np.uint8)
    if min(threads, jobs) <= 1:
        work(0, jobs, stop)
        return
    if _parallel() is None:
        run_jobs(work, jobs)
        return
    count, errors = min(jobs, threads * shares_per_thread), []
    shares = [(jobs * share // count, jobs * (share + 1) // count) for share in range(count)]
    pending, finished = iter(shares), []

    def drain(_: object) -> None:
        try:
            for share in pending:
                work(*share, stop)
                finished.append(share)
        except BaseException as error:  # ctypes would print it, and carry on.
            errors.append(error)
            stop[0] = 1

    _parallel()(_CALLBACK(drain), None, threads, 0)
    if errors or len(finished) < count:
        raise errors[0] if errors else KeyboardInterrupt
