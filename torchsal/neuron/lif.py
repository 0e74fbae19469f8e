"""The leaky integrate-and-fire neuron of ``torchsal.LIF``, which has the equations: one step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: Each stand-in for the derivative of a spike, with its default slope.
SURROGATES = {"atan": 2.0, "sigmoid": 4.0, "fast_sigmoid": 25.0, "triangle": 1.0}


class Cell(NamedTuple):
    """The numbers of a neuron, as floats or as tensors that broadcast against one step."""

    mem_decay: Tensor
    syn_decay: Tensor
    threshold: Tensor
    #: What a spike takes from the next step's potential.
    drop: Tensor
    adapt_decay: Tensor
    adaptation: Tensor


class Kind(NamedTuple):
    """The rest of a neuron's settings."""

    to_zero: bool
    detach_reset: bool
    #: False if neither ``syn_decay`` nor ``adaptation`` is in use.
    is_extended: bool
    surrogate: str | Callable[[Tensor], Tensor]
    slope: float


class LIFState(NamedTuple):
    """After a step. ``v`` is the potential that met the threshold: the next step resets it."""

    v: Tensor
    current: Tensor
    adaptation: Tensor
    spikes: Tensor


def surrogate_of(kind: Kind, excess: Tensor) -> Tensor:
    """The stand-in for ∂S/∂v, where v is ``excess`` above the threshold."""
    if callable(kind.surrogate):
        return kind.surrogate(excess)
    x = kind.slope * excess
    if kind.surrogate == "atan":
        return kind.slope / 2 / (1 + (math.pi / 2 * x).square())
    if kind.surrogate == "sigmoid":
        return kind.slope * x.sigmoid() * (-x).sigmoid()
    if kind.surrogate == "triangle":
        return kind.slope * (1 - x.abs()).clamp(min=0)
    return 1 / (1 + x.abs()).square()


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(excess: Tensor, kind: Kind) -> Tensor:
        return torch.where(excess.isnan(), excess, excess > 0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Kind], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.kind = inputs[1]

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor, None]:
        return error * surrogate_of(ctx.kind, *ctx.saved_tensors), None


def at_rest(like: Tensor) -> LIFState:
    return LIFState(*[torch.zeros_like(like)] * 4)


def lif_step(x: Tensor, state: LIFState, cell: Cell, kind: Kind) -> LIFState:
    v, current, adaptation, spikes = state
    threshold, reset = cell.threshold, spikes.detach() if kind.detach_reset else spikes
    if kind.is_extended:
        x = current = cell.syn_decay * current + x
        adaptation = cell.adapt_decay * adaptation + spikes
        threshold = threshold + cell.adaptation * adaptation
    if kind.to_zero:
        v = cell.mem_decay * v * (1 - reset) + x
    else:
        v = cell.mem_decay * v + x - cell.drop * reset
    return LIFState(v, current, adaptation, _Spike.apply(v - threshold, kind))
