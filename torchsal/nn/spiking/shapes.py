"""The shapes of sequences and states, and errors for wrong ones."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from torchsal.checks import whole_number


def as_float(spikes: Tensor) -> Tensor:
    """Return booleans and integers in torch's default dtype, and floats as they are."""
    return spikes if spikes.is_floating_point() else spikes.to(torch.get_default_dtype())


def check_widths(**widths: object) -> list[int]:
    """Return a layer's numbers of inputs and outputs as ints. An error names the keyword."""
    return [whole_number(name, width, minimum=0) for name, width in widths.items()]


def check_sequence(module: nn.Module, sequence: Tensor, shape: str, least_dims: int = 2) -> None:
    """Raise a ValueError that names ``shape``, unless there are steps and enough dimensions."""
    if sequence.ndim < least_dims or not sequence.shape[0]:
        raise ValueError(
            f"{type(module).__name__} takes a sequence of shape {shape} with at least one step, "
            f"but got {tuple(sequence.shape)}. Put time first, or call .step() for a single step."
        )


def check_state(module: nn.Module, state: object, shape: Sequence[int]) -> None:
    """Raise a ValueError unless a module's state is a tensor of this shape."""
    found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
    if found != tuple(shape):
        raise ValueError(
            f"For this input, {type(module).__name__} needs a state of shape {tuple(shape)}, but "
            f"got {found}. Pass the state that its last step returned, or None to start afresh."
        )


def check_tuple(state: object, length: int) -> None:
    """Raise a TypeError unless a state is None, or a tuple of this length."""
    if state is not None and not (isinstance(state, tuple) and len(state) == length):
        raise TypeError(f"Pass the state that the last step returned, not {type(state).__name__}.")


def check_lengths(lengths: Any, spikes: Tensor, skip: int) -> Tensor:
    """Return the samples' lengths as a tensor, after checking them against the spikes."""
    lengths, (steps, batch) = torch.as_tensor(lengths), spikes.shape[:2]
    if lengths.shape != (batch,) or lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError(
            f"lengths needs a whole number for each of the {batch} samples, but has the shape "
            f"{tuple(lengths.shape)} and the type {lengths.dtype}. Time comes first in the spikes."
        )
    if batch and not torch.compiler.is_compiling():
        shortest, longest = map(int, lengths.aminmax())
        if shortest <= skip or longest > steps:
            raise ValueError(
                f"Each length must be above skip={skip} and at most the {steps} steps, but they "
                f"are from {shortest} to {longest}."
            )
    return lengths.to(spikes.device)


def through_packed(function: Callable[[Tensor], Tensor], packed: PackedSequence) -> PackedSequence:
    """Apply a function of padded sequences to packed ones. It must not look ahead in time."""
    sorted_only = PackedSequence(packed.data, packed.batch_sizes)
    padded, lengths = pad_packed_sequence(sorted_only)
    return PackedSequence(pack_padded_sequence(function(padded), lengths).data, *packed[1:])
