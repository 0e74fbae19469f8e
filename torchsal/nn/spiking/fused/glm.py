"""A sequence through GLM neurons that filter their input, or their own spikes."""

from typing import Any

import torch
from torch import Tensor

from torchsal.engine.backend import fused_sequences
from torchsal.nn.routing.functional import unversioned
from torchsal.nn.spiking.firing import draw_noise, fire
from torchsal.nn.spiking.fused import common
from torchsal.nn.spiking.fused.common import operator
from torchsal.nn.spiking.fused.filtering import filter_sequence, lag_products
from torchsal.nn.spiking.stepping import Recurrence, run_steps


def stepwise(
    given: Tensor, psp: Tensor, tau_ref: int, noise: Tensor, recurrence: Recurrence | None
) -> Tensor:
    """Compute in plain torch what the kernel computes, for ``(steps, n)`` input on any device."""
    rest = torch.zeros(given.shape[1], dtype=torch.int32, device=given.device)
    if recurrence is None:
        return fire(filter_sequence(given, psp), rest, noise, tau_ref)[0]

    def step(u: Tensor, state: tuple[int, Tensor] | None) -> tuple[Tensor, tuple[int, Tensor]]:
        t, left = state or (0, rest)
        spikes, left = fire(u.reshape(1, -1), left, noise[t : t + 1], tau_ref)
        return spikes.view(u.shape), (t + 1, left)

    samples = given.unflatten(1, (-1, len(recurrence.weight)))
    return run_steps(step, samples, Recurrence(*recurrence[:2], psp)).flatten(1)


def run(
    given: Tensor, psp: Tensor, tau_ref: int, backend: str | None, recurrence: Recurrence | None
) -> Tensor:
    """Return the spikes for ``(steps, n)`` input, from the kernel if it can run.

    The PSP filters the input, or with ``recurrence`` only the neurons' own spikes.
    """
    noise = draw_noise(given, backend)
    if not common.can_fuse(backend, given):
        return stepwise(given, psp, tau_ref, noise, recurrence)
    weight, feedback, _ = recurrence or (None, None, None)
    return _Sequence.apply(given, psp[: len(given)].float(), weight, feedback, noise, tau_ref)


def _shapes(given: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    slopes = given.new_empty(given.shape, dtype=torch.float32, device="cpu")
    return given.new_empty(given.shape), slopes


@operator("glm", _shapes)
def _forward(
    given: Tensor, psp: Tensor, seeds: Tensor, tau_ref: int, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    return fused_sequences().glm_forward(given, psp, seeds, tau_ref, weight)


def _backward_shapes(error: Tensor, _: Tensor, __: Tensor, feedback: Any) -> tuple[Tensor, Tensor]:
    steps = 0 if feedback is None else len(error)
    return error.new_empty(error.shape), error.new_empty(steps, error.shape[1])


@operator("glm_backward", _backward_shapes)
def _backward(
    error: Tensor, slopes: Tensor, psp: Tensor, feedback: Tensor | None
) -> tuple[Tensor, Tensor]:
    return fused_sequences().glm_backward(error, slopes, psp, feedback)


class _Sequence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, given: Tensor, psp: Tensor, weight: Any, feedback: Any, seeds: Any, tau_ref: int
    ) -> Tensor:
        spikes, slopes = _forward(given, psp, seeds, tau_ref, weight)
        ctx.tau_ref, ctx.feedback = tau_ref, feedback if feedback is None else unversioned(feedback)
        own_spikes = None if weight is None else common.kept(spikes, ctx)
        ctx.save_for_backward(given, psp, weight, seeds, slopes, own_spikes)
        return spikes

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        given, psp, weight, seeds, slopes, spikes = ctx.saved_tensors
        needs = ctx.needs_input_grad

        def reference(given: Tensor, psp: Tensor, weight: Any) -> Tensor:
            recurrence = None if weight is None else Recurrence(weight, ctx.feedback)
            return stepwise(given, psp, ctx.tau_ref, seeds, recurrence)

        if common.is_building_graph():
            return common.differentiable_gradients(reference, (given, psp, weight), needs, error)
        feedback = weight if ctx.feedback is None else ctx.feedback
        of_given, of_filter_input = _backward(error, slopes, psp, feedback)
        of_psp = of_weight = None
        if needs[1]:
            returned = of_given.view(-1, len(weight)) @ feedback.to(error.dtype)
            of_psp = lag_products(returned.view(error.shape).float(), spikes.float(), psp)
        if needs[2]:
            of_weight = common.recurrent_gradient(of_filter_input, spikes, len(weight))
        return of_given, of_psp, of_weight, None, None, None
