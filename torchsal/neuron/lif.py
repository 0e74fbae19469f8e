"""One step of the leaky integrate-and-fire neuron, and the spike with its surrogate gradient.

``torchsal.LIF`` states the equations.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsal.checks import one_of, positive

#: The name of a built-in surrogate, or a function from x to what stands in for ∂S/∂x.
Surrogate = str | Callable[[Tensor], Tensor]
#: The built-in surrogates, each with its default slope.
SURROGATES = {"atan": 2.0, "sigmoid": 4.0, "fast_sigmoid": 25.0, "triangle": 1.0}


def spike(x: Tensor, surrogate: Surrogate = "atan", slope: float | None = None) -> Tensor:
    """Return 1 where x > 0 and 0 elsewhere, with a surrogate gradient.

    The step function's true derivative is 0 almost everywhere, so the backward pass uses one of
    these in its place, where k is the slope::

        "atan"           (k / 2) / (1 + (π·k·x / 2)²)     k = 2 by default
        "sigmoid"        k·σ(k·x)·σ(−k·x)                 k = 4
        "fast_sigmoid"   1 / (1 + k·|x|)²                 k = 25
        "triangle"       k·max(1 − k·|x|, 0)              k = 1

    Args:
        x: The potential minus the threshold, of any shape.
        surrogate: One of the names above, or a function of x that returns the derivative.
        slope: k, in units of 1 / x. A larger one makes the surrogate narrower.

    Returns:
        Spikes with the shape and dtype of ``x``. NaN stays NaN, so that a neuron whose
        potential has diverged does not pass for a silent one.

    Raises:
        ValueError: If the name is unknown, or ``slope`` is not positive or comes with a function.

    Example:
        >>> x = torch.tensor([-1.0, 0.0, 0.5], requires_grad=True)
        >>> spike(x).tolist()
        [0.0, 0.0, 1.0]
        >>> torch.autograd.grad(spike(x, "triangle").sum(), x)[0].tolist()
        [0.0, 1.0, 0.5]
    """
    return _Spike.apply(x, surrogate, slope_of(surrogate, slope))


def slope_of(surrogate: Surrogate, slope: float | None) -> float:
    """Check a surrogate and its slope, and return the slope to use. A function ignores it."""
    if not callable(surrogate):
        default = SURROGATES[one_of("surrogate", surrogate, tuple(SURROGATES))]
        return default if slope is None else positive("slope", slope)
    if slope is not None:
        raise ValueError("slope has no effect on a surrogate of your own. Leave it out.")
    return 1.0


def _derivative(excess: Tensor, surrogate: Surrogate, slope: float) -> Tensor:
    if callable(surrogate):
        return surrogate(excess)
    x = slope * excess
    if surrogate == "atan":
        return slope / 2 / (1 + (math.pi / 2 * x).square())
    if surrogate == "sigmoid":
        return slope * x.sigmoid() * (-x).sigmoid()
    if surrogate == "triangle":
        return slope * (1 - x.abs()).clamp(min=0)
    return 1 / (1 + x.abs()).square()


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(excess: Tensor, surrogate: Surrogate, slope: float) -> Tensor:
        return torch.where(excess.isnan(), excess, excess > 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        excess, ctx.surrogate, ctx.slope = inputs
        ctx.save_for_backward(excess)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor, None, None]:
        return error * _derivative(ctx.saved_tensors[0], ctx.surrogate, ctx.slope), None, None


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
    """Return the spikes for a current ``(batch, *)``, and the next state. None is rest."""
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
