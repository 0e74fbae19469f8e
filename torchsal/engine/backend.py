"""Choose the backend that runs a job."""

import importlib
import warnings
from typing import Any

import torch

#: Each value of ``backend=``, and the module in a job's folder that it stands for.
BACKENDS = {"numba": "cpu", "torch": "reference"}
# Apple's GPU shares its memory with the CPU, so a simulation loses little by moving to the kernels.
_NEAR_THE_CPU = ("cpu", "mps")


def check_backend(backend: str | None) -> str | None:
    """Return the argument ``backend``, or raise a ValueError if there is no such backend."""
    if backend not in (None, *BACKENDS):
        raise ValueError(
            f"Unknown backend {backend!r}. Use 'numba' (fast, CPU), 'torch' (any device), "
            "or None to choose by device."
        )
    return backend


def backend_name(backend: str | None, device: torch.device | None = None) -> str:
    """Name the backend of a simulation whose tensors are on ``device``, by default the CPU."""
    is_near = device is None or device.type in _NEAR_THE_CPU
    return check_backend(backend) or ("numba" if is_near else "torch")


def layer_backend_name(backend: str | None, device: torch.device) -> str:
    """Name the backend of a spiking layer.

    Unlike a simulation, a layer would have to move all its activations for each pass. So by default
    it stays on any accelerator.
    """
    return check_backend(backend) or ("numba" if device.type == "cpu" else "torch")


def load_backend(job: str, backend: str | None, device: torch.device | None = None) -> Any:
    """Return a job's module for :func:`backend_name`, and say so if the job leaves the device.

    It is imported on first use, so that importing torchsal does not load numba.
    """
    name = backend_name(backend, device)
    if backend is None and name == "numba" and device is not None and device.type != "cpu":
        warnings.warn(
            "torchsal simulates spikes with its compiled CPU kernels (backend='numba'), while "
            f"the model stays on {device.type}. Pass backend='torch' to simulate there, one "
            "step at a time, or backend='numba' to silence this note.",
            RuntimeWarning,
            stacklevel=1,
        )
    return importlib.import_module(f"torchsal.engine.{job}.{BACKENDS[name]}")
