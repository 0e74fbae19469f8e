"""Run a sequence one step at a time, and tell whether a subclass has changed what a step does."""

from collections.abc import Callable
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
        """Compute what the neurons receive from their own spikes on the present step.

        Args:
            recent: Their earlier spikes, the latest first, ``(lags, batch, neurons)``. Before
                the first step there are 0 lags.

        Returns:
            The input, ``(batch, neurons)``. Its gradient goes back through B.
        """
        if self.psp is None:
            signal = recent[:1].sum(0)
        else:
            signal = torch.tensordot(self.psp[: len(recent)].to(recent), recent[: len(self.psp)], 1)
        weight = self.weight.to(signal.dtype)
        if self.feedback is None:
            return signal @ weight.T
        return functional.linear(signal, weight, None, self.feedback)

    def remember(self, spikes: Tensor, recent: Tensor) -> Tensor:
        """Add a step's spikes to the recent ones, and drop those that no longer have an effect.

        Args:
            spikes: The new spikes, ``(batch, neurons)``.
            recent: The earlier ones, the latest first, ``(lags, batch, neurons)``.

        Returns:
            ``recent`` for the next step.
        """
        return torch.cat([spikes[None], recent[: 0 if self.psp is None else len(self.psp) - 1]])


def run_steps(step: Step, inputs: Tensor, recurrence: Recurrence | None = None) -> Tensor:
    """Call ``step`` on each step of a sequence, starting from the state None.

    Args:
        step: Takes one step's input and the state, and returns the output and the next state.
        inputs: ``(time, batch, *)``.
        recurrence: If given, the earlier outputs are added to each step's input through it.

    Returns:
        The outputs, ``(time, batch, *)``.
    """
    state, outputs, recent = None, [], inputs[:0].detach()
    for now in inputs.unbind():
        output, state = step(now + recurrence.input_from(recent) if recurrence else now, state)
        recent = recurrence.remember(output, recent) if recurrence else recent
        outputs.append(output)
    return torch.stack(outputs)


def overrides(module: nn.Module, base: type, *names: str) -> bool:
    """Tell whether a subclass, or the instance itself, replaces any of these methods of ``base``.

    Args:
        module: An instance of ``base``.
        base: The built-in class.
        *names: The names of the methods.

    Returns:
        True if at least one of them is not the built-in one.
    """
    own = module.__dict__
    return any(x in own or getattr(type(module), x) is not getattr(base, x) for x in names)


def step_misses_forward(module: nn.Module) -> bool:
    """Tell whether a subclass overrides ``forward`` but inherits ``step``.

    Args:
        module: A neuron or a filter.

    Returns:
        True if ``step`` cannot know what that ``forward`` does.
    """
    for cls in type(module).__mro__:
        if "step" in cls.__dict__ or "forward" in cls.__dict__:
            return "step" not in cls.__dict__
    return False


def checked_step(module: Any, input: Tensor, state: Any) -> tuple[Tensor, Any]:
    """Call the ``step`` of a neuron or filter that may be a user's, and check what it returns.

    Args:
        module: The neuron or filter.
        input: One step, ``(batch, *)``.
        state: What its last step returned, or None.

    Returns:
        The output, with the shape and dtype of ``input``, and the next state.

    Raises:
        TypeError: If ``step`` returns anything but such an output and a state.
    """
    result = module.step(input, state)
    is_pair = isinstance(result, (tuple, list)) and len(result) == 2
    if not is_pair or not isinstance(result[0], Tensor) or result[0].shape != input.shape:
        raise TypeError(
            f"{type(module).__name__}.step must return a pair: a tensor in the shape of its "
            f"input, {tuple(input.shape)}, and the state for the next step, which may be None."
        )
    return result[0].to(input.dtype), result[1]
