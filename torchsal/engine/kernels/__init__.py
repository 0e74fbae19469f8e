"""What the ``cpu`` backends are built from, and how numba compiles and caches their kernels."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted, register_jitable

from torchsal import progress


def _digest_of_sources() -> str:
    """Hash all source that a kernel can be built from: the packages ``engine`` and ``neuron``."""
    package, digest = Path(__file__).parents[2], hashlib.blake2b(digest_size=6)
    for file in sorted([*package.glob("engine/**/*.py"), *package.glob("neuron/**/*.py")]):
        if "gpu" not in file.relative_to(package).with_suffix("").parts:  # Triton compiles those.
            digest.update(file.read_bytes())
    return digest.hexdigest()


_SOURCES = _digest_of_sources()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use, and keep it in numba's cache where that is possible."""
    # Numba files a kernel under its name, and notices no change outside the file that defines it.
    function.__qualname__ += f"_{_SOURCES}"
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if is_jitted(compiled):  # Under NUMBA_DISABLE_JIT it is the function itself.
        try:
            compiled._cache = _Cache(function)  # cache=True sets this to a plain FunctionCache.
        except (RuntimeError, OSError):
            _warn_of_no_cache("no cache folder is writable")
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Make a function available inside kernels. Called from Python, it runs as plain Python.

    Unlike a function under ``njit``, it is not compiled anew for each constant that it is given.
    """
    return register_jitable(error_model="numpy", forceinline=True)(function)


class _Cache(FunctionCache):
    """Numba's cache, except that a damaged file or a full disk only costs the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise nearly any error.
            found = None
        # Two processes that compile for different arguments may both write to the same file.
        if found is not None and found.signature.args == tuple(sig):
            return found
        progress.note("compiling kernels, which are then kept on disk")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            try:
                super().save_overload(sig, data)
            except Exception:  # Saving reads the index, which may be what is damaged.
                self.flush()
                super().save_overload(sig, data)
        except OSError as error:
            _warn_of_no_cache(error.strerror or type(error).__name__)


def _warn_of_no_cache(reason: str) -> None:
    warnings.warn(
        f"torchsal cannot store its compiled kernels ({reason}), so each run compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable folder with free space.",
        stacklevel=1,
    )
