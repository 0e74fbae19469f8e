"""Refuse a request that cannot fit, before anything is allocated, and upload without waiting."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALWAYS_FITS = 2**26
# The torch backend keeps the spikes of a block of steps, of about this many neurons and steps.
_BLOCK_VALUES, _LONGEST_BLOCK = 2**25, 64


def block_length(neurons: int) -> int:
    """``neurons`` counts those of all networks and replicas."""
    return min(max(_BLOCK_VALUES // neurons, 1), _LONGEST_BLOCK)


def torch_scratch(neurons: int, remembered: int) -> int:
    """The bytes for a block's spikes and traces, and for the copies that products make of them."""
    return 4 * neurons * (5 * block_length(neurons) + 3 * remembered)


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor from the host to ``device``, without waiting for CUDA's queued work."""
    if device.type == "cuda" and values.is_cpu:
        return values.contiguous().pin_memory().to(device, non_blocking=True)
    return values.to(device)


def _capacity(device: torch.device) -> int | None:
    if device.type == "meta":
        return None
    if device.type == "cuda":
        # The driver counts the blocks that torch keeps for reuse as taken. No call here waits.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows, where allocation itself fails early
        return None
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def require_memory(size: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``size`` bytes exceed the memory of ``device``.

    On CUDA only what is free counts, since nothing there can be swapped out.
    """
    capacity = _capacity(device) if size > _ALWAYS_FITS else None
    if capacity is not None and size > capacity:
        memory = "free memory" if device.type == "cuda" else "memory"
        raise MemoryError(
            f"{what} needs {size / 2**30:,.1f} GiB, but the {device.type} has "
            f"{capacity / 2**30:,.1f} GiB of {memory}. {remedy}"
        )


def require_synapses(count: int, option: str, device: Any = None, dtype: Any = None) -> None:
    """Raise ``MemoryError`` if W and B of ``count`` synapses cannot fit, and name the ``option``.

    ``device`` and ``dtype`` are as a layer's constructor takes them.
    """
    size = 2 * count * (dtype or torch.get_default_dtype()).itemsize
    where = torch.get_default_device() if device is None else torch.device(device)
    require_memory(size, where, f"Storing {count:,} synapses", f"Use smaller {option}.")
