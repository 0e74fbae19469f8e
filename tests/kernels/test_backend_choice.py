"""Where Triton's kernels run, and what is said where they cannot."""

import subprocess
import sys
from unittest import mock

import pytest
import torch

from torchsal import SAL, Reciprocal
from torchsal.engine import backend
from torchsal.engine.gpu import launch
from torchsal.engine.memory import require_memory

CUDA = torch.device("cuda", 1)


@pytest.fixture
def no_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)


@pytest.fixture
def capability(monkeypatch, no_interpreter):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "Tesla T4")
    return lambda *x: monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: x)


@pytest.mark.parametrize("rule", [SAL, SAL.paper])
def test_cpu_tensors_need_the_interpreter(rule, no_interpreter):
    with pytest.raises(RuntimeError, match=r"on the cpu\. Move .* TRITON_INTERPRET=1"):
        rule(backend="triton").attach(Reciprocal(4, 3)).step()


def test_old_cards_and_a_missing_triton_are_refused(capability, monkeypatch):
    capability(7, 5)
    with pytest.raises(RuntimeError, match=r"8\.0 .* Tesla T4 is not\. Use backend='torch'"):
        backend.require_triton(CUDA)
    capability(8, 0)
    backend.require_triton(CUDA)
    monkeypatch.setattr(backend, "_HAS_TRITON", False)
    with pytest.raises(RuntimeError, match="needs Triton"):
        backend.require_triton(CUDA)


def test_one_constant_makes_triton_the_default_on_recent_cards(capability, monkeypatch):
    for default, card, expected in (
        ("torch", 9, "torch"),
        ("triton", 9, "triton"),
        ("triton", 7, "torch"),
    ):
        monkeypatch.setattr(backend, "CUDA_DEFAULT", default)
        capability(card, 0)
        assert backend.backend_name(None, CUDA) == expected
        assert backend.backend_name(None, torch.device("cpu")) == "numba"


def test_a_kernel_runs_on_the_device_of_its_tensors(capability):
    capability(9, 0)
    tensor, calls = mock.Mock(torch.Tensor, device=CUDA), mock.MagicMock()
    with mock.patch("torch.cuda.device", calls.device):
        launch(calls.kernel, 70_000, tensor)
    assert [name for name, *_ in calls.mock_calls] == [
        "device",
        "device().__enter__",
        "kernel.__getitem__",
        "kernel.__getitem__()",
        "device().__exit__",
    ]
    calls.device.assert_called_with(CUDA)
    with pytest.raises(RuntimeError, match="cpu and cuda:1"):
        launch(calls.kernel, 1, tensor, torch.zeros(1))


def test_on_cuda_only_free_and_cached_memory_counts(monkeypatch):
    gib = 2**30
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2 * gib, 80 * gib))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 70 * gib)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 65 * gib)
    require_memory(7 * gib, CUDA, "This", "")
    with pytest.raises(MemoryError, match=r"8\.0 GiB, but the cuda has 7\.0 GiB of free memory"):
        require_memory(8 * gib, CUDA, "This", "")


@pytest.mark.slow
def test_importing_torchsal_does_not_import_triton():
    code = "import sys, torch; sys.modules['triton'] = None; import torchsal, torchsal.networks"
    subprocess.run([sys.executable, "-c", code], check=True)
