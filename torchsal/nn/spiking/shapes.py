"""Errors for sequences and states of the wrong shape."""

from collections.abc import Sequence

from torch import Tensor, nn


def check_sequence(module: nn.Module, sequence: Tensor, shape: str, least_dims: int = 2) -> None:
    if sequence.ndim < least_dims or not len(sequence):
        raise ValueError(
            f"{type(module).__name__} takes a sequence of shape {shape} with at least one step, "
            f"but got {tuple(sequence.shape)}. Put time first, or call .step() for a single step."
        )


def check_state(module: nn.Module, state: object, shape: Sequence[int]) -> None:
    found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
    if found != tuple(shape):
        raise ValueError(
            f"For this input, {type(module).__name__} needs a state of shape {tuple(shape)}, but "
            f"got {found}. Pass the state that its last step returned, or None to start afresh."
        )
