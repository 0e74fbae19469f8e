import threading

import numpy as np
import pytest
import torch

from torchsal.engine.fast.helpers.compiled import run_briefly
from torchsal.engine.fast.helpers.simd import ALIGNMENT, aligned_zeros, empty_floats


def test_arrays_start_on_a_cache_line():
    for size in range(1, 40):
        for array in empty_floats(size, 3), aligned_zeros(size, np.int16):
            assert torch.from_numpy(array).data_ptr() % ALIGNMENT == 0


@pytest.mark.parametrize("cost", [1, 2**40])
def test_brief_work_does_each_job_once_and_leaves_no_thread(threads, cost):
    threads(3)
    done = np.zeros(10)

    def work(first, end):
        done[first:end] += 1

    run_briefly(work, 10, cost)
    assert done.tolist() == [1] * 10
    assert not any(each.name.startswith("torchsal") for each in threading.enumerate())


@pytest.mark.parametrize("failing", [1, 10])
def test_brief_work_passes_on_an_error_from_any_thread(threads, failing):
    threads(3)
    with pytest.raises(ZeroDivisionError):
        run_briefly(lambda first, end: 1 / (end - failing), 10, 2**40)
