"""Naming the option behind a number that torch cannot hold, or a size that memory cannot."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from ..runs.config_files import flattened, is_seed

_LARGEST = {int: torch.iinfo(torch.int64).max, float: torch.finfo(torch.float32).max}
_ALLOCATION_FAILED = re.compile(r"can't allocate memory|out of memory|size calculation overflowed")


def refuse_absurd_numbers(settings: Mapping[str, Any]) -> None:
    for key, number in _numbers(settings):
        if _LARGEST[type(number)] < number < math.inf:
            raise ValueError(f"{key} is far too large: {number} would overflow.")


@contextmanager
def naming_the_largest_sizes(settings: Mapping[str, Any]) -> Iterator[None]:
    """Turn a failed allocation into a MemoryError that lists the likely options.

    The shipped recipes refuse such sizes beforehand. This serves a user's own model and data.
    """
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        # A plain MemoryError with a message is one of our refusals, which names its option.
        is_refusal = type(error) is MemoryError and error.args
        is_failure = isinstance(error, MemoryError) or _ALLOCATION_FAILED.search(str(error))
        if is_refusal or not is_failure:
            raise
        sizes = [(x, key) for key, x in _numbers(settings) if not key.startswith("trainer.")]
        listed = ", ".join(f"{key} ({x:,})" for x, key in sorted(sizes, reverse=True)[:3])
        raise MemoryError(
            "The run needs more memory than there is. Use a smaller model or batch."
            + f" Its largest settings are {listed}." * bool(listed)
        ) from error


def _numbers(settings: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """Yield the magnitude of each number but the seeds, with its dotted key."""
    for key, value in flattened(settings).items():
        for each in value if isinstance(value, list) else [value]:
            if type(each) in _LARGEST and not is_seed(key):
                yield key, abs(each)
