"""Choose the backend that runs a job."""

import importlib
import importlib.util
import warnings
from typing import Any

import torch

#: Each value of ``backend=``, and the module in a job's folder that it stands for.
BACKENDS = {"numba": "cpu", "torch": "reference", "triton": "gpu"}
#: The default on CUDA. Make it "triton" once ``make gpu`` has passed on a real card.
CUDA_DEFAULT = "torch"
# Apple's GPU shares its memory with the CPU, so a simulation loses little by moving to the kernels.
_NEAR_THE_CPU = ("cpu", "mps")
# On older cards, Triton uses no matrix instructions.
_OLDEST_CARD = (8, 0)
_HAS_TRITON = importlib.util.find_spec("triton") is not None


def check_backend(backend: str | None) -> str | None:
    """Return the argument ``backend``, or raise a ValueError if there is no such backend."""
    if backend not in (None, *BACKENDS):
        raise ValueError(
            f"Unknown backend {backend!r}. Use 'numba' (fast, CPU), 'triton' (NVIDIA GPUs), "
            "'torch' (any device), or None to choose by device."
        )
    return backend


def backend_name(backend: str | None, device: torch.device | None = None) -> str:
    """Name the backend of a simulation whose tensors are on ``device``, by default the CPU."""
    if device is None or device.type in _NEAR_THE_CPU:
        return check_backend(backend) or "numba"
    return layer_backend_name(backend, device)


def layer_backend_name(backend: str | None, device: torch.device) -> str:
    """Name the backend of a spiking layer.

    Unlike a simulation, a layer would have to move all its activations for each pass. So by default
    it stays on any accelerator.
    """
    if named := check_backend(backend):
        return named
    if CUDA_DEFAULT == "triton" and _HAS_TRITON and _is_recent_card(device):
        return "triton"
    return "numba" if device.type == "cpu" else "torch"


def require_triton(device: torch.device) -> None:
    """Raise a RuntimeError, with the remedy, unless Triton's kernels can run on ``device``."""
    if not _HAS_TRITON:
        raise RuntimeError(
            "backend='triton' needs Triton, which comes with torch's CUDA builds for Linux. "
            "Install such a build, or leave backend out."
        )
    if importlib.import_module("triton").knobs.runtime.interpret or _is_recent_card(device):
        return
    if device.type != "cuda":
        raise RuntimeError(
            f"backend='triton' runs on a GPU, but its tensors are on the {device.type}. Move the "
            "model to CUDA, or leave backend out. To check the kernels slowly without a GPU, set "
            "TRITON_INTERPRET=1 before Python starts."
        )
    raise RuntimeError(
        "backend='triton' needs an NVIDIA card of compute capability 8.0 (sm_80, as the A100) or "
        f"later, which the {torch.cuda.get_device_name(device)} is not. Use backend='torch'."
    )


def _is_recent_card(device: torch.device) -> bool:
    is_nvidia = device.type == "cuda" and torch.version.hip is None
    return is_nvidia and torch.cuda.get_device_capability(device) >= _OLDEST_CARD


def load_backend(job: str, backend: str | None, device: torch.device | None = None) -> Any:
    """Return a job's module for :func:`backend_name`, and say so if the job leaves the device.

    It is imported on first use, so that importing torchsal loads neither numba nor Triton. Under
    "triton", a job that has no ``gpu`` module runs its reference.
    """
    name, folder = backend_name(backend, device), f"torchsal.engine.{job}"
    if name == "triton":
        if importlib.util.find_spec(f"{folder}.gpu"):
            require_triton(device or torch.device("cpu"))
        else:
            name = "torch"
    if backend is None and name == "numba" and device is not None and device.type != "cpu":
        warnings.warn(
            "torchsal simulates spikes with its compiled CPU kernels (backend='numba'), while "
            f"the model stays on {device.type}. Pass backend='torch' to simulate there, one "
            "step at a time, or backend='numba' to silence this note.",
            RuntimeWarning,
            stacklevel=1,
        )
    return importlib.import_module(f"{folder}.{BACKENDS[name]}")
