"""The spike as a step function, with a surrogate for its gradient."""

import math
from collections.abc import Callable
from typing import Any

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
    """Check a surrogate and its slope.

    Args:
        surrogate: A name in ``SURROGATES``, or a function.
        slope: The slope that was asked for, or None for the surrogate's default.

    Returns:
        The slope to use. For a function it is 1, and has no effect.

    Raises:
        ValueError: If the name is unknown, or ``slope`` is not positive or comes with a function.
    """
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
