"""A sequence through LIF neurons."""

from typing import Any

import torch
from torch import Tensor

from torchsal.engine.backend import fused_sequences
from torchsal.neuron.lif import Cell, Kind, lif_step
from torchsal.nn.routing.functional import unversioned
from torchsal.nn.spiking.fused import common
from torchsal.nn.spiking.fused.common import operator
from torchsal.nn.spiking.stepping import Recurrence, run_steps


def stepwise(currents: Tensor, cell: Cell, kind: Kind, recurrence: Recurrence | None) -> Tensor:
    """Compute in plain torch what the kernel computes, on any device."""
    return run_steps(lambda x, state: lif_step(x, state, cell, kind), currents, recurrence)


def fused(currents: Tensor, cells: Tensor, kind: Kind, recurrence: Recurrence | None) -> Tensor:
    """Run the kernel on ``(steps, n)`` currents. ``cells`` is a ``Cell``, in 1 or n columns."""
    weight, feedback, _ = recurrence or (None, None, None)
    # The backward pass reads the input, which the caller may change first, as in x += lif(x).
    # A recurrence comes only from a layer, whose currents nobody else holds.
    if (
        weight is None
        and torch.is_grad_enabled()
        and (currents.requires_grad or cells.requires_grad)
    ):
        currents = currents.clone()
    return _Sequence.apply(currents, cells, weight, feedback, kind)


def _backward_shapes(error: Tensor, totals: Any, cells: Any, b: Any, learns: bool, *_: Any) -> Any:
    return error.new_empty(error.shape), cells.new_empty(len(cells), error.shape[1] * learns)


def _forward_shapes(currents: Tensor, cells: Tensor, weight: Any, *kind: Any) -> Any:
    totals = currents.shape[0] * (weight is not None), currents.shape[1]
    return currents.new_empty(currents.shape), currents.new_empty(totals)


@operator("lif", _forward_shapes)
def _forward(
    currents: Tensor,
    cells: Tensor,
    weight: Tensor | None,
    to_zero: bool,
    detach_reset: bool,
    is_extended: bool,
    surrogate: str,
    slope: float,
) -> tuple[Tensor, Tensor]:
    kind = Kind(to_zero, detach_reset, is_extended, surrogate, slope)
    return fused_sequences().lif_forward(currents, cells, kind, weight)


@operator("lif_backward", _backward_shapes)
def _backward(
    error: Tensor,
    totals: Tensor,
    cells: Tensor,
    feedback: Tensor | None,
    learns: bool,
    to_zero: bool,
    detach_reset: bool,
    is_extended: bool,
    surrogate: str,
    slope: float,
) -> tuple[Tensor, Tensor]:
    kind = Kind(to_zero, detach_reset, is_extended, surrogate, slope)
    return fused_sequences().lif_backward(error, totals, cells, kind, feedback, learns)


class _Sequence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, currents: Tensor, cells: Tensor, weight: Any, feedback: Any, kind: Kind
    ) -> Tensor:
        spikes, totals = _forward(currents, cells, weight, *kind)
        ctx.kind, ctx.feedback = kind, feedback if feedback is None else unversioned(feedback)
        recurrent = [] if weight is None else [totals, common.kept(spikes, ctx)]
        ctx.save_for_backward(currents, cells, weight, *recurrent)
        return spikes

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (currents, cells, weight, *recurrent), needs = ctx.saved_tensors, ctx.needs_input_grad

        def reference(currents: Tensor, cells: Tensor, weight: Any) -> Tensor:
            if weight is None:
                return stepwise(currents, Cell(*cells), ctx.kind, None)
            cells = cells.expand(-1, currents.shape[1]).unflatten(1, (-1, len(weight)))
            currents = currents.unflatten(1, (-1, len(weight)))
            recurrence = Recurrence(weight, ctx.feedback)
            return stepwise(currents, Cell(*cells), ctx.kind, recurrence).flatten(1)

        if common.is_building_graph():
            inputs = currents, cells, weight
            return common.differentiable_gradients(reference, inputs, needs, error)
        totals, feedback = recurrent[0] if recurrent else currents, ctx.feedback
        feedback = weight if feedback is None else feedback
        of_currents, of_cells = _backward(error, totals, cells, feedback, needs[1], *ctx.kind)
        of_weight = None
        if needs[2]:
            of_weight = common.recurrent_gradient(of_currents[1:], recurrent[1][:-1], len(weight))
        of_cells = of_cells.sum_to_size(cells.shape) if needs[1] else None
        return of_currents, of_cells, of_weight, None, None
