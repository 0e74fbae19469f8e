"""Drawing a sequence of spikes as one node of the autograd graph."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function


def fire(u: Tensor, rest: Tensor, tau_ref: int, compiled: bool) -> tuple[Tensor, Tensor]:
    """Return spikes for ``(steps, n)`` potentials, and the ``(n,)`` steps of rest that remain."""
    # One draw for each step, so that a sequence gets the same noise whole and in parts.
    if compiled:
        noise = torch.randint(2**62, u.shape[:1], device="cpu")
    else:
        noise = torch.rand(
            u.shape, dtype=torch.promote_types(u.dtype, torch.float32), device=u.device
        )
    spikes, _, rest = _Fire.apply(u, rest, noise, tau_ref)
    return spikes, rest


class _Fire(Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, ...]:
        return (_by_torch if noise.is_floating_point() else _by_numba)(u, rest, noise, tau_ref)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        u, _, noise, ctx.tau_ref = inputs
        ctx.compiled = not noise.is_floating_point()
        ctx.save_for_backward(u, output[1])

    @staticmethod
    def backward(ctx: Any, error: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if error is None:
            return None, None, None, None
        u, ready = ctx.saved_tensors
        if ctx.compiled and not torch.is_grad_enabled():
            return _back_by_numba(u, ready, error, ctx.tau_ref), None, None, None
        p = _probability(u, ctx.tau_ref)
        return error * (ready * p * (1 - p)).to(u.dtype), None, None, None


def _probability(u: Tensor, tau_ref: int) -> Tensor:
    return torch.sigmoid(u.to(torch.promote_types(u.dtype, torch.float32)) - math.log(tau_ref))


# These are operators, so that the compiler neither unrolls the steps nor traces into numba.
@torch.library.custom_op("torchsal::fire_by_torch", mutates_args=())
def _by_torch(
    u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The definition. Returns the spikes, where a neuron could fire, and the rest."""
    would_fire, rest = noise < _probability(u, tau_ref), rest.clone()
    ready = torch.empty_like(would_fire)
    for t in range(len(u)):
        ready[t] = rest < 1
        rest = torch.where(would_fire[t] & ready[t], tau_ref - 1, (rest - 1).clamp(min=0))
    spikes = torch.where(u.isnan(), u, would_fire & ready)
    return spikes.contiguous(), ready.contiguous(), rest


@torch.library.custom_op("torchsal::fire_by_numba", mutates_args=())
def _by_numba(
    u: Tensor, rest: Tensor, seeds: Tensor, tau_ref: int
) -> tuple[Tensor, Tensor, Tensor]:
    from torchsal.engine.numba_backend import driven

    potentials, left = _in_lanes(u, torch.float32), _in_lanes(rest, torch.int32).clone()
    spikes, ready = torch.empty_like(potentials), torch.empty_like(potentials, dtype=torch.bool)
    outputs = left.numpy(), spikes.numpy(), ready.numpy().view("uint8")
    driven.fire(potentials.numpy(), tau_ref, seeds.numpy(), *outputs)
    return _like(u, spikes), _like(u, ready, torch.bool), _like(rest, left)


@torch.library.custom_op("torchsal::pass_back_by_numba", mutates_args=())
def _back_by_numba(u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
    from torchsal.engine.numba_backend import driven

    potentials, errors = _in_lanes(u, torch.float32), _in_lanes(error, torch.float32)
    could_fire, out = _in_lanes(ready, torch.bool).numpy().view("uint8"), torch.empty_like(errors)
    driven.pass_back(potentials.numpy(), tau_ref, could_fire, errors.numpy(), out.numpy())
    return _like(u, out)


def _in_lanes(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """As the kernels take it: contiguous, on the CPU, and padded to whole vectors."""
    from torchsal.engine.numba_backend.noise import LANES

    tensor, padding = tensor.detach().to("cpu", dtype), -tensor.shape[-1] % LANES
    return (F.pad(tensor, (0, padding)) if padding else tensor).contiguous()


def _like(given: Tensor, result: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    if result.shape != given.shape:
        result = result[..., : given.shape[-1]].clone()
    return result.to(given.device, dtype or given.dtype)


@_by_torch.register_fake
@_by_numba.register_fake
def _shapes(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    return u.new_empty(u.shape), u.new_empty(u.shape, dtype=torch.bool), rest.new_empty(rest.shape)


@_back_by_numba.register_fake
def _gradient_shape(u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
    return u.new_empty(u.shape)
