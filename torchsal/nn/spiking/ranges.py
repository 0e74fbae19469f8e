"""Keep learned delays, thresholds and time constants within their ranges.

A parameter is put back into its range after each step of any torch optimizer, so it never drifts
away while the loss pushes it against an edge. At the edge it keeps its whole gradient, and leaves
as soon as that turns. An update that no optimizer makes can still overshoot. The nearest edge then
acts in the parameter's place, and only a gradient that leads back reaches it.
"""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchsal.step_hooks import Stage, on_steps


class Range(NamedTuple):
    """The least and the greatest value of a learned quantity."""

    low: float
    high: float

    def guard(self, parameter: Any) -> Any:
        """Have optimizers keep a parameter within this range, and return the parameter."""
        if not torch.compiler.is_compiling() and isinstance(parameter, nn.Parameter):
            on_steps(Stage.RANGES, after=_clamp_parameters)
            cast(Any, parameter).learned_range = tuple(self)
        return parameter

    def acting(self, parameter: Tensor) -> Tensor:
        """Return the values that act, with the parameter's gradient."""
        # On each use, since a copy of a parameter does not keep its attributes.
        self.guard(parameter)
        path = _Inward.apply(parameter, *self) if parameter.requires_grad else parameter
        return parameter.detach().clamp(*self) + (path - path.detach())


#: The logarithm of a time constant in steps. Beyond these ends its gradient vanishes, since next to
#: nothing, or next to everything, is left after one step.
LOG_TIME = Range(math.log(0.1), math.log(1e6))


class _Inward(torch.autograd.Function):
    """The identity, except that no gradient takes a value further out of its range."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, low: float, high: float) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, low, high = inputs
        ctx.save_for_backward(values < low, values > high)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor, None, None]:
        below, above = ctx.saved_tensors
        return error.masked_fill(below & (error > 0) | above & (error < 0), 0), None, None


def _clamp_parameters(optimizer: Optimizer) -> None:
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if hasattr(parameter, "learned_range"):
                parameter.detach().clamp_(*parameter.learned_range)
