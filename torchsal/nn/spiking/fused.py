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
from torchsal.nn.routing.functional import is_transforming, mark_as_routed, unversioned
from torchsal.nn.spiking.stepping import Recurrence, run_steps


def can_fuse(backend: str | None, sequence: Tensor) -> bool:
    """Tell whether a kernel may run, which it cannot under ``torch.func``."""
    return sequences.backend_for(backend, sequence) != "torch" and not is_transforming()


def filtered(signal: Tensor, psp: Tensor, backend: str | None) -> Tensor:
    """Filter a sequence by κ, given at the lags 1, 2, ... Both get gradients."""
    dtype = torch.promote_types(signal.dtype, torch.float32)
    psp = psp[: signal.shape[0] - 1].to(signal.device, dtype)
    # Torch filters fast enough, so numba's kernel repays neither a copy to the CPU nor rounding.
    backend = sequences.backend_for(None if backend == "numba" else backend, signal)
    if is_transforming() or (backend == "torch" and not psp.requires_grad):
        return sequences.reference.filtered(signal, psp).to(signal.dtype)
    return _Filter.apply(signal, psp, False, backend)


def fire(u: Tensor, rest: Tensor, tau_ref: int, backend: str | None) -> tuple[Tensor, Tensor]:
    """Return the spikes of GLM neurons at given potentials, and the rest that they have left."""
    backend = sequences.firing_backend(backend, u)
    spikes, _, rest = _Fire.apply(u, rest, sequences.draw_noise(u, backend), tau_ref, backend)
    return spikes, rest


def glm(
    given: Tensor, psp: Tensor, tau_ref: int, backend: str | None, recurrence: Recurrence | None
) -> Tensor:
    """Return the spikes of GLM neurons that filter their input, or else their own spikes."""
    name = sequences.firing_backend(backend, given)
    noise = sequences.draw_noise(given, name)
    if not can_fuse(backend, given) or (recurrence is None and psp.requires_grad):
        return _glm_in_steps(given, psp, tau_ref, noise, name, recurrence)
    weight, feedback, _ = recurrence or (None, None, None)
    psp = psp[: given.shape[0]].float()
    return _GLM.apply(given, psp, weight, feedback, noise, tau_ref, name)


def lif(
    currents: Tensor, cells: Tensor, kind: Kind, backend: str | None, recurrence: Recurrence | None
) -> Tensor:
    """Return the spikes of LIF neurons. ``cells`` is a ``Cell``, in one column or one for each."""
    weight, feedback, _ = recurrence or (None, None, None)
    backend, has_graph = sequences.backend_for(backend, currents), torch.is_grad_enabled()
    spikes, _ = _LIF.apply(currents, cells, weight, feedback, kind, backend, has_graph)
    if feedback is not None:  # The layer marks only its output, which may be a cast of this.
        mark_as_routed(spikes, set())
    return spikes


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, psp: Tensor, backward: bool, backend: str) -> Tensor:
        ctx.save_for_backward(signal if psp.requires_grad else None, psp)
        ctx.is_backward, ctx.backend = backward, backend
        return sequences.filtered(signal, psp, backward, backend)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (signal, psp), of_signal, of_psp = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            apply = _Filter.apply if _is_building_graph() else sequences.filtered
            of_signal = apply(error, psp, not ctx.is_backward, ctx.backend)
        if ctx.needs_input_grad[1]:
            later, earlier = (signal, error) if ctx.is_backward else (error, signal)
            of_psp = sequences.psp_gradient(later, earlier, psp)
        return of_signal, of_psp, None, None


class _Fire(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(
        u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int, backend: str
    ) -> tuple[Tensor, ...]:
        return sequences.fire(u, rest, noise, tau_ref, backend)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        u, _, _, ctx.tau_ref, _ = inputs
        ctx.save_for_backward(u, output[1])

    @staticmethod
    def backward(ctx: Any, error: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        u, slopes = ctx.saved_tensors
        if _is_building_graph():
            slopes = sequences.reference.slopes_of(u, slopes != 0, ctx.tau_ref)
        return None if error is None else error * slopes, None, None, None, None


class _GLM(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        given: Tensor,
        psp: Tensor,
        weight: Any,
        feedback: Any,
        seeds: Any,
        tau_ref: int,
        backend: str,
    ) -> Tensor:
        spikes, slopes = sequences.glm_forward(given, psp, seeds, tau_ref, weight, backend)
        ctx.tau_ref, ctx.backend = tau_ref, backend
        ctx.feedback = feedback if feedback is None else unversioned(feedback)
        ctx.save_for_backward(given, psp, weight, seeds, slopes, _own_spikes(ctx, spikes, weight))
        return spikes

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (given, psp, weight, seeds, slopes, spikes), needs = ctx.saved_tensors, ctx.needs_input_grad

        def in_steps(given: Tensor, psp: Tensor, weight: Any) -> Tensor:
            recurrence = None if weight is None else Recurrence(weight, ctx.feedback)
            return _glm_in_steps(given, psp, ctx.tau_ref, seeds, ctx.backend, recurrence)

        if _is_building_graph():
            return _gradients_with_graph(in_steps, (given, psp, weight), needs, error)
        feedback = weight if ctx.feedback is None else ctx.feedback
        of_given, of_filter_input = sequences.glm_backward(
            error, slopes, psp, feedback, ctx.backend
        )
        of_psp = of_weight = None
        if needs[1]:
            returned = of_given.view(-1, len(weight)) @ feedback.to(error.dtype)
            of_psp = sequences.psp_gradient(returned.view(error.shape), spikes, psp)
        if needs[2]:
            of_weight = sequences.recurrent_gradient(
                of_filter_input, spikes, len(weight), ctx.backend
            )
        return of_given, of_psp, of_weight, None, None, None, None


class _LIF(torch.autograd.Function):
    """LIF neurons, whose second output is their total input.

    The caller may change the currents before the backward pass, as in ``x += lif(x)``. So the total
    input, which without recurrence is their copy, is saved in their place. As an output it stays in
    the graph, and a second derivative returns through it. A recurrence comes only from a layer,
    whose currents nobody else holds.
    """

    @staticmethod
    def forward(
        ctx: Any,
        currents: Tensor,
        cells: Tensor,
        weight: Any,
        feedback: Any,
        kind: Kind,
        backend: str,
        has_graph: bool,
    ) -> tuple[Tensor, Tensor]:
        keeps = has_graph and any(ctx.needs_input_grad)
        spikes, totals, checkpoints = sequences.lif_forward(
            currents, cells, weight, keeps, backend, *kind
        )
        ctx.set_materialize_grads(False)
        ctx.kind, ctx.backend = kind, backend
        ctx.feedback = feedback if feedback is None else unversioned(feedback)
        inputs = totals if weight is None else currents, cells, weight
        ctx.save_for_backward(*inputs, totals, checkpoints, _own_spikes(ctx, spikes, weight))
        return spikes, totals

    @staticmethod
    def backward(ctx: Any, error: Tensor | None, of_copy: Tensor | None) -> tuple[Any, ...]:
        of_currents = of_cells = of_weight = None
        if error is not None:
            of_currents, of_cells, of_weight = _lif_gradients(ctx, error)
        # The compiler passes zeros in place of None, and has no second derivatives.
        if of_copy is not None and not is_dynamo_compiling():
            of_currents = of_copy if of_currents is None else of_currents + of_copy
        return of_currents, of_cells, of_weight, None, None, None, None


def _lif_gradients(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
    """Return the gradients of the currents, the cells and the recurrent weight."""
    currents, cells, weight, totals, checkpoints, spikes = ctx.saved_tensors
    needs = ctx.needs_input_grad[:3]

    def in_steps(currents: Tensor, cells: Tensor, weight: Any) -> Tensor:
        recurrence = None if weight is None else Recurrence(weight, ctx.feedback)
        samples = -1, currents.shape[1] if weight is None else len(weight)
        cell = Cell(*cells.expand(-1, currents.shape[1]).unflatten(1, samples))
        step = functools.partial(lif_step, cell=cell, kind=ctx.kind)
        inputs = currents.to(cells.dtype).unflatten(1, samples)
        return run_steps(step, inputs, recurrence).flatten(1).to(currents.dtype)

    if _is_building_graph():
        return _gradients_with_graph(in_steps, (currents, cells, weight), needs, error)
    feedback = weight if ctx.feedback is None else ctx.feedback
    of_currents, of_cells = sequences.lif_backward(
        error, totals, checkpoints, cells, feedback, needs[1], ctx.backend, *ctx.kind
    )
    of_weight = None
    if needs[2]:
        pairs = of_currents[1:], spikes[:-1]
        of_weight = sequences.recurrent_gradient(*pairs, len(weight), ctx.backend)
    return of_currents, of_cells.sum_to_size(cells.shape) if needs[1] else None, of_weight


def _glm_in_steps(
    given: Tensor,
    psp: Tensor,
    tau_ref: int,
    noise: Tensor,
    backend: str,
    recurrence: Recurrence | None,
) -> Tensor:
    rest = torch.zeros(given.shape[1], dtype=torch.int32, device=given.device)
    if recurrence is None:
        return _Fire.apply(filtered(given, psp, backend), rest, noise, tau_ref, backend)[0]

    def step(u: Tensor, state: tuple[int, Tensor] | None) -> tuple[Tensor, tuple[int, Tensor]]:
        t, left = state or (0, rest)
        spikes, _, left = _Fire.apply(u.reshape(1, -1), left, noise[t : t + 1], tau_ref, backend)
        return spikes.view(u.shape), (t + 1, left)

    size = len(recurrence.weight)
    samples = given.unflatten(1, (given.shape[1] // max(size, 1), size))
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
