"""Refusing a model or a batch that cannot fit into memory, before any of it is allocated."""

from collections.abc import Iterable
from itertools import pairwise

import torch

from torchsal.checks import whole_number
from torchsal.engine.memory import require_memory

# Training holds W, B, the gradient and at least one more array, for the optimizer or the rule.
_BYTES_OF_A_WEIGHT = 16


def checked_widths(widths: Iterable[int]) -> list[int]:
    return [whole_number("Each of model.widths", width, minimum=1) for width in widths]


def dense_weights(widths: Iterable[int]) -> int:
    """Count the weights of a chain of fully connected layers."""
    return sum(inputs * outputs for inputs, outputs in pairwise(widths))


def require_room_for_weights(count: int, options: str) -> None:
    """Raise MemoryError if so many weights cannot be trained. ``options`` decide their number."""
    what = f"Training {count:,} weights"
    require_memory(_BYTES_OF_A_WEIGHT * count, torch.device("cpu"), what, f"Lower {options}.")


def require_room_for_batch(values: int, device: torch.device, options: str) -> None:
    """Raise MemoryError if the ``values`` that a pass over one batch holds at once cannot fit."""
    if not torch.compiler.is_compiling():  # Asking the system would break the graph.
        require_memory(4 * values, device, "One batch", f"Lower {options}.")
