"""Numba's cache on disk, made to survive damaged files and a folder that cannot be written.

The cache only saves time, so none of its failures should end a run. Numba has no public hook for
this. The private attributes that are used here are covered by ``tests/engine/fast/test_cache.py``.
"""

import hashlib
import pickle
import warnings
from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps


def cache_on_disk(dispatcher: Any) -> None:
    """Keep what a function from ``numba.njit`` compiles on disk, as far as that is possible."""
    try:
        dispatcher._cache = _TolerantCache(dispatcher.py_func)
    except (RuntimeError, OSError):  # Numba has found no folder that it can write to.
        dispatcher._cache = _NoCache()


class _TolerantCache(FunctionCache):
    """A cache in which whatever cannot be read counts as missing, and is written anew."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise nearly any error.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _warn_of_no_cache(error.strerror or type(error).__name__)


class _NoCache(NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _warn_of_no_cache("no cache folder is writable")


class _CheckedFiles:
    """Numba's index and data files, with a checksum and the entry's key in each data file.

    Numba would run machine code with flipped bits. And since it writes the index first, a write
    that fails halfway can leave the index pointing at the code for other argument types.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        checksum, payload = self._files.load(key) or (None, b"")
        if checksum != hashlib.blake2b(payload).digest():
            return None
        stored_key, data = pickle.loads(payload)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((key, data))
        entry = hashlib.blake2b(payload).digest(), payload
        try:
            self._files.save(key, entry)
        except Exception:  # Saving reads the index, which may be what is damaged.
            self._files.flush()
            self._files.save(key, entry)


def _warn_of_no_cache(reason: str) -> None:
    warnings.warn(
        f"torchsal cannot store its compiled kernels ({reason}), so each run compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable folder with free space.",
        stacklevel=1,
    )
