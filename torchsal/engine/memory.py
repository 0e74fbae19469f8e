"""Refuse a request that cannot fit, before anything is allocated."""

import os
from pathlib import Path

import torch

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALWAYS_FITS = 2**26


def _capacity(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows, where allocation itself fails early
        return None
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def require_memory(size: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``size`` bytes exceed all the memory of ``device``."""
    capacity = _capacity(device) if size > _ALWAYS_FITS else None
    if capacity is not None and size > capacity:
        raise MemoryError(
            f"{what} needs {size / 2**30:,.1f} GiB, but the {device.type} has "
            f"{capacity / 2**30:,.1f} GiB of memory. {remedy}"
        )
