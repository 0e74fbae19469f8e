"""Whole sequences as single nodes of the autograd graph, computed by ``engine.sequences``.

A sequence is ``(steps, width)`` here. A kernel's backward pass cannot be differentiated again.
Where that is asked for, the node runs the sequence step by step in torch, and differentiates that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from torchsal.engine import sequences
from torchsal.neuron.lif import Cell, Kind, lif_step
from torchsal.nn.routing.functional import is_transforming, unversioned
from torchsal.nn.spiking.stepping import Recurrence, run_steps


def can_fuse(backend: str | None, sequence: Tensor) -> bool:
    """Tell whether a kernel may run, which it cannot under ``torch.func``."""
    return sequences.has_kernel(backend, sequence) and not is_transforming()


def filtered(signal: Tensor, psp: Tensor) -> Tensor:
    """Filter a sequence by κ, given at the lags 1, 2, ... Both get gradients."""
    psp = psp[: len(signal) - 1].to(signal.device, signal.dtype)
    if is_transforming() or not (psp.requires_grad or sequences.has_kernel(None, signal)):
        return sequences.reference.filtered(signal, psp)
    return _Filter.apply(signal, psp, False)


def fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor]:
    """Return the spikes of GLM neurons at given potentials, and the rest that they have left."""
    spikes, _, rest = _Fire.apply(u, rest, noise, tau_ref)
    return spikes, rest


def glm(
    given: Tensor, psp: Tensor, tau_ref: int, backend: str | None, recurrence: Recurrence | None
) -> Tensor:
    """Return the spikes of GLM neurons that filter their input, or else their own spikes."""
    noise = sequences.draw_noise(given, backend)
    if not can_fuse(backend, given):
        return _glm_in_steps(given, psp, tau_ref, noise, recurrence)
    weight, feedback, _ = recurrence or (None, None, None)
    return _GLM.apply(given, psp[: len(given)].float(), weight, feedback, noise, tau_ref)


def lif(currents: Tensor, cells: Tensor, kind: Kind, recurrence: Recurrence | None) -> Tensor:
    """Return the spikes of LIF neurons. ``cells`` is a ``Cell``, in one column or one for each."""
    weight, feedback, _ = recurrence or (None, None, None)
    # The backward pass reads the input, which the caller may change first, as in x += lif(x).
    # A recurrence comes only from a layer, whose currents nobody else holds.
    is_kept = torch.is_grad_enabled() and (currents.requires_grad or cells.requires_grad)
    currents = currents.clone() if is_kept and weight is None else currents
    return _LIF.apply(currents, cells, weight, feedback, kind)


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
        ctx.save_for_backward(signal if psp.requires_grad else None, psp)
        ctx.is_backward = backward
        return sequences.filtered(signal, psp, backward)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (signal, psp), of_signal, of_psp = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            apply = _Filter.apply if _is_building_graph() else sequences.filtered
            of_signal = apply(error, psp, not ctx.is_backward)
        if ctx.needs_input_grad[1]:
            later, earlier = (signal, error) if ctx.is_backward else (error, signal)
            of_psp = sequences.psp_gradient(later, earlier, psp)
        return of_signal, of_psp, None


class _Fire(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, ...]:
        return sequences.fire(u, rest, noise, tau_ref)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        u, _, _, ctx.tau_ref = inputs
        ctx.save_for_backward(u, output[1])

    @staticmethod
    def backward(ctx: Any, error: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        u, slopes = ctx.saved_tensors
        if _is_building_graph():
            slopes = sequences.reference.slopes_of(u, slopes != 0, ctx.tau_ref)
        return None if error is None else error * slopes, None, None, None


class _GLM(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, given: Tensor, psp: Tensor, weight: Any, feedback: Any, seeds: Any, tau_ref: int
    ) -> Tensor:
        spikes, slopes = sequences.glm_forward(given, psp, seeds, tau_ref, weight)
        ctx.tau_ref, ctx.feedback = tau_ref, feedback if feedback is None else unversioned(feedback)
        ctx.save_for_backward(given, psp, weight, seeds, slopes, _own_spikes(ctx, spikes, weight))
        return spikes

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (given, psp, weight, seeds, slopes, spikes), needs = ctx.saved_tensors, ctx.needs_input_grad

        def in_steps(given: Tensor, psp: Tensor, weight: Any) -> Tensor:
            recurrence = None if weight is None else Recurrence(weight, ctx.feedback)
            return _glm_in_steps(given, psp, ctx.tau_ref, seeds, recurrence)

        if _is_building_graph():
            return _gradients_with_graph(in_steps, (given, psp, weight), needs, error)
        feedback = weight if ctx.feedback is None else ctx.feedback
        of_given, of_filter_input = sequences.glm_backward(error, slopes, psp, feedback)
        of_psp = of_weight = None
        if needs[1]:
            returned = of_given.view(-1, len(weight)) @ feedback.to(error.dtype)
            of_psp = sequences.psp_gradient(returned.view(error.shape).float(), spikes.float(), psp)
        if needs[2]:
            of_weight = sequences.recurrent_gradient(of_filter_input, spikes, len(weight))
        return of_given, of_psp, of_weight, None, None, None


class _LIF(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, currents: Tensor, cells: Tensor, weight: Any, feedback: Any, kind: Kind
    ) -> Tensor:
        spikes, totals = sequences.lif_forward(currents, cells, weight, *kind)
        ctx.kind, ctx.feedback = kind, feedback if feedback is None else unversioned(feedback)
        ctx.save_for_backward(currents, cells, weight, totals, _own_spikes(ctx, spikes, weight))
        return spikes

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (currents, cells, weight, totals, spikes), needs = ctx.saved_tensors, ctx.needs_input_grad

        def in_steps(currents: Tensor, cells: Tensor, weight: Any) -> Tensor:
            recurrence = None if weight is None else Recurrence(weight, ctx.feedback)
            samples = -1, currents.shape[1] if weight is None else len(weight)
            cell = Cell(*cells.expand(-1, currents.shape[1]).unflatten(1, samples))
            step = functools.partial(lif_step, cell=cell, kind=ctx.kind)
            return run_steps(step, currents.unflatten(1, samples), recurrence).flatten(1)

        if _is_building_graph():
            return _gradients_with_graph(in_steps, (currents, cells, weight), needs, error)
        feedback = weight if ctx.feedback is None else ctx.feedback
        of_currents, of_cells = sequences.lif_backward(
            error, currents if weight is None else totals, cells, feedback, needs[1], *ctx.kind
        )
        of_weight = None
        if needs[2]:
            of_weight = sequences.recurrent_gradient(of_currents[1:], spikes[:-1], len(weight))
        of_cells = of_cells.sum_to_size(cells.shape) if needs[1] else None
        return of_currents, of_cells, of_weight, None, None


def _glm_in_steps(
    given: Tensor, psp: Tensor, tau_ref: int, noise: Tensor, recurrence: Recurrence | None
) -> Tensor:
    rest = torch.zeros(given.shape[1], dtype=torch.int32, device=given.device)
    if recurrence is None:
        return fire(filtered(given, psp), rest, noise, tau_ref)[0]

    def step(u: Tensor, state: tuple[int, Tensor] | None) -> tuple[Tensor, tuple[int, Tensor]]:
        t, left = state or (0, rest)
        spikes, left = fire(u.reshape(1, -1), left, noise[t : t + 1], tau_ref)
        return spikes.view(u.shape), (t + 1, left)

    samples = given.unflatten(1, (-1, len(recurrence.weight)))
    return run_steps(step, samples, Recurrence(*recurrence[:2], psp)).flatten(1)


def _own_spikes(ctx: Any, spikes: Tensor, weight: Tensor | None) -> Tensor | None:
    """Copy a recurrent layer's spikes for its backward pass, since the caller may change them."""
    return spikes.clone() if weight is not None and any(ctx.needs_input_grad) else None


def _is_building_graph() -> bool:
    """Tell, within a backward pass, whether its result is to be differentiated again."""
    return not is_dynamo_compiling() and torch.is_grad_enabled()


def _gradients_with_graph(
    function: Callable[..., Tensor], inputs: Sequence[Any], needs: Sequence[bool], error: Tensor
) -> tuple[Tensor | None, ...]:
    """Return the gradient of each input that ``needs`` one, and None for the others."""
    # Views, so that a gradient that flows from one input to another is not counted twice.
    views = [x.view_as(x) if is_needed else x for x, is_needed in zip(inputs, needs, strict=False)]
    wanted = [x for x, is_needed in zip(views, needs, strict=False) if is_needed]
    output = function(*views)
    found = iter(torch.autograd.grad(output, wanted, error, create_graph=True, allow_unused=True))
    return tuple(next(found) if is_needed else None for is_needed in needs)
