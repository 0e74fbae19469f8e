"""Memory for a kernel's large results. Fresh pages would cost more than the kernel itself.

So the latest buffers are kept, and handed out again once nothing else refers to them.
"""

import math
import sys
from collections import deque
from contextlib import suppress

import numpy as np

from torchsal.engine.fast.helpers.simd import ALIGNMENT

# The allocator keeps smaller ones by itself.
_SMALLEST, _MOST_BYTES, _MOST_BUFFERS = 2**17, 2**28, 16
_kept: deque[np.ndarray] = deque()


def _references(raw: np.ndarray) -> int:
    return sys.getrefcount(raw)


def _references_when_unused() -> int:
    raw = np.empty(0)
    return _references(raw)


_UNUSED = _references_when_unused()


def new_floats(*shape: int) -> np.ndarray:
    """Not cleared. Like ``aligned_zeros``, it starts on a cache line."""
    size = 4 * math.prod(shape) + ALIGNMENT
    raw = _buffer(size) if _SMALLEST <= size <= _MOST_BYTES else np.empty(size, np.uint8)
    return np.ndarray(shape, np.float32, raw, -raw.ctypes.data % ALIGNMENT)


def _buffer(size: int) -> np.ndarray:
    """A buffer is out of the queue while it is looked at, so no two threads can take it."""
    with suppress(IndexError):
        for _ in range(len(_kept)):
            raw = _kept.popleft()
            is_free = size <= len(raw) <= 2 * size and _references(raw) == _UNUSED
            _kept.append(raw)
            if is_free:
                return raw
        while len(_kept) >= _MOST_BUFFERS or size + sum(map(len, list(_kept))) > _MOST_BYTES:
            _kept.popleft()
    raw = np.empty(size, np.uint8)
    _kept.append(raw)
    return raw
