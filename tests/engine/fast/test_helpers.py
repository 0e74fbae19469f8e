import numpy as np
import pytest
import torch

from torchsal.engine.fast.helpers import buffers, team


def test_a_buffer_is_handed_out_again_only_when_nothing_refers_to_it():
    buffers._kept.clear()
    tensor = torch.from_numpy(buffers.new_floats(300, 300))
    address, part = tensor.data_ptr(), tensor[5:].detach().numpy()[2]
    del tensor
    other = buffers.new_floats(300, 300)
    assert other.ctypes.data != address
    del part
    assert buffers.new_floats(300, 290).ctypes.data == address


def test_the_kept_memory_is_bounded():
    for size in range(1, 40):
        buffers.new_floats(size, 2**20)
    assert 0 < sum(map(len, buffers._kept)) <= 2**28


@pytest.mark.parametrize("has_openmp", [True, False])
def test_a_team_does_each_job_once_and_passes_errors_on(threads, monkeypatch, has_openmp):
    if not has_openmp:
        monkeypatch.setattr(team, "_parallel", lambda: None)
    threads(3)
    done = np.zeros(10)

    def work(first, end, stop):
        done[first:end] += 1

    team.run_briefly(work, 10)
    assert done.tolist() == [1] * 10
    with pytest.raises(ZeroDivisionError):
        team.run_briefly(lambda first, end, stop: 1 / (end - 10), 10)
