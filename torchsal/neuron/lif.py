"""One step of the leaky integrate-and-fire neuron. ``torchsal.LIF`` states its equations."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.neuron.surrogates import Surrogate, spike


class Cell(NamedTuple):
    """The coefficients of the equations, as floats or tensors that broadcast against one step.

    Attributes:
        mem_decay: β, the share of the potential that is left after one step.
        syn_decay: α, the same for the synaptic current.
        threshold: θ.
        drop: What a spike subtracts from the next step's potential.
        adapt_decay: ρ, the share of the adaptation variable that is left after one step.
        adaptation: How far one unit of the adaptation variable raises the threshold.
    """

    mem_decay: Tensor
    syn_decay: Tensor
    threshold: Tensor
    drop: Tensor
    adapt_decay: Tensor
    adaptation: Tensor


class Kind(NamedTuple):
    """The settings that choose among the equations. None of them can be learned.

    Attributes:
        to_zero: Whether a spike resets the potential to 0, rather than subtracting ``drop``.
        detach_reset: Whether the reset is left out of the gradient.
        is_extended: Whether there is a synaptic current or adaptation to keep track of.
        surrogate: What stands in for ∂S/∂v.
        slope: The slope of a built-in surrogate.
    """

    to_zero: bool
    detach_reset: bool
    is_extended: bool
    surrogate: Surrogate
    slope: float


class LIFState(NamedTuple):
    """The state of LIF neurons after a step. Each field has the shape of that step's input.

    Attributes:
        v: The potential that was compared with the threshold. The next step resets it.
        current: The synaptic current i.
        adaptation: The adaptation variable a.
        spikes: The spikes of the step.
    """

    v: Tensor
    current: Tensor
    adaptation: Tensor
    spikes: Tensor


def lif_step(x: Tensor, state: LIFState | None, cell: Cell, kind: Kind) -> tuple[Tensor, LIFState]:
    """Advance LIF neurons by one step.

    Args:
        x: The input current, ``(batch, *)``.
        state: The state after the step before, or None for neurons at rest.
        cell: The coefficients.
        kind: Which equations apply.

    Returns:
        The spikes, in the shape of ``x``, and the new state.
    """
    v, current, adaptation, spikes = [torch.zeros_like(x)] * 4 if state is None else state
    threshold, reset = cell.threshold, spikes.detach() if kind.detach_reset else spikes
    if kind.is_extended:
        x = current = cell.syn_decay * current + x
        adaptation = cell.adapt_decay * adaptation + spikes
        threshold = threshold + cell.adaptation * adaptation
    if kind.to_zero:
        v = cell.mem_decay * v * (1 - reset) + x
    else:
        v = cell.mem_decay * v + x - cell.drop * reset
    spikes = spike(v - threshold, kind.surrogate, None if callable(kind.surrogate) else kind.slope)
    return spikes, LIFState(v, current, adaptation, spikes)
