"""Settings for a process that the command line owns. The library itself never makes them."""

import ctypes
import logging
import os
import platform
import sys
import warnings

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's activations to the kernel, to fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def find_local_modules() -> None:
    """Let a config name a class in the working directory. Installed packages still come first."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def quieten_lightning() -> None:
    """Drop notices that nobody can act on, so that warnings and errors stand out."""
    for name in ("pytorch.utilities.rank_zero", "fabric.utilities.rank_zero"):
        logging.getLogger(f"lightning.{name}").addFilter(_is_news)
    for message in ("LeafSpec", "smaller than the logging interval"):
        warnings.filterwarnings("ignore", message=f".*{message}")


def _is_news(record: logging.LogRecord) -> bool:
    text = record.getMessage()
    return not ("Tip:" in text or "available: False" in text)
