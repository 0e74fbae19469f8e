"""Run a sequence one step at a time, and check the sequences, states and steps of a user."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsal.nn.routing import functional

#: ``step(input, state)`` returns the output of one step, and the state for the next.
Step = Callable[[Tensor, Any], tuple[Tensor, Any]]


class Recurrence(NamedTuple):
    """The connections from a layer's neurons back to themselves.

    Attributes:
        weight: The effective recurrent weights V, ``(neurons, neurons)``.
        feedback: Their B, of the same shape. It is None if errors are to go through V itself,
            because no gradient is needed or because the rule is backpropagation.
        psp: The PSP of the layer's own spikes at the lags 1, 2, ... With None, a spike arrives
            on the next step only.
    """

    weight: Tensor
    feedback: Tensor | None
    psp: Tensor | None = None

    def input_from(self, recent: Tensor) -> Tensor:
        """Return what the neurons receive from their ``recent`` spikes, with errors through B.

        Those are ``(lags, batch, neurons)``, the latest first. On the first step there are 0 lags.
        """
        if self.psp is None:
            signal = recent[:1].sum(0)
        else:
            signal = torch.tensordot(self.psp[: len(recent)].to(recent), recent[: len(self.psp)], 1)
        weight = self.weight.to(signal.dtype)
        if self.feedback is None:
            return signal @ weight.T
        output = functional.linear(signal, weight, None, self.feedback)
        functional.mark_as_routed(output, set())  # An audit would take it for a user's formula.
        return output

    def remember(self, spikes: Tensor, recent: Tensor) -> Tensor:
        """Add a step's spikes to the recent ones, and drop those that have no more effect."""
        return torch.cat([spikes[None], recent[: 0 if self.psp is None else len(self.psp) - 1]])


def run_steps(step: Step, inputs: Tensor, recurrence: Recurrence | None = None) -> Tensor:
    """Call ``step`` on each step of a sequence, from the state None, and stack its outputs.

    With a ``recurrence``, the earlier outputs are added to each step's input through it.
    """
    state, outputs, recent = None, [], inputs[:0].detach()
    for now in inputs.unbind():
        output, state = step(now + recurrence.input_from(recent) if recurrence else now, state)
        recent = recurrence.remember(output, recent) if recurrence else recent
        outputs.append(output)
    return torch.stack(outputs)


def overrides(module: nn.Module, base: type, *names: str) -> bool:
    """Tell whether a subclass, or the instance, replaces any of these methods of ``base``."""
    own = module.__dict__
    return any(x in own or getattr(type(module), x) is not getattr(base, x) for x in names)


def step_misses_forward(module: nn.Module) -> bool:
    """Tell whether a subclass overrides ``forward`` but inherits ``step``, which cannot know."""
    for cls in type(module).__mro__:
        if "step" in cls.__dict__ or "forward" in cls.__dict__:
            return "step" not in cls.__dict__
    return False


def checked_step(module: Any, input: Tensor, state: Any) -> tuple[Tensor, Any]:
    """Call the ``step`` of a neuron or filter that may be a user's, and check what it returns."""
    result = module.step(input, state)
    is_pair = isinstance(result, (tuple, list)) and len(result) == 2
    if not is_pair or not isinstance(result[0], Tensor) or result[0].shape != input.shape:
        raise TypeError(
            f"{type(module).__name__}.step must return a pair: a tensor in the shape of its "
            f"input, {tuple(input.shape)}, and the state for the next step, which may be None."
        )
    return result[0].to(input.dtype), result[1]


def as_float(spikes: Tensor) -> Tensor:
    """Return booleans and integers in torch's default dtype, and floats as they are."""
    return spikes if spikes.is_floating_point() else spikes.to(torch.get_default_dtype())


def within(sequences: Tensor, lengths: Tensor) -> Tensor:
    """Return whether each step of each sample lies within its length, shaped to broadcast."""
    steps = torch.arange(len(sequences), device=sequences.device)[:, None]
    is_real = steps < lengths.to(sequences.device)
    return is_real.view(*is_real.shape, *[1] * (sequences.ndim - 2))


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
