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
        ctx.save_for_backward(output[1])

    @staticmethod
    def backward(ctx: Any, error: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        return None if error is None else error * ctx.saved_tensors[0], None, None, None


# Both are operators, so that the compiler neither unrolls the steps nor traces into numba.
@torch.library.custom_op("torchsal::fire_by_torch", mutates_args=())
def _by_torch(
    u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The definition. Returns the spikes, the slopes of their probabilities, and the rest."""
    p = torch.sigmoid(u.to(noise.dtype) - math.log(tau_ref))
    would_fire, rest = noise < p, rest.clone()
    ready = torch.empty_like(would_fire)
    for t in range(len(u)):
        ready[t] = rest < 1
        rest = torch.where(would_fire[t] & ready[t], tau_ref - 1, (rest - 1).clamp(min=0))
    spikes = torch.where(u.isnan(), u, would_fire & ready)
    return spikes.contiguous(), (ready * p * (1 - p)).to(u.dtype).contiguous(), rest


@torch.library.custom_op("torchsal::fire_by_numba", mutates_args=())
def _by_numba(
    u: Tensor, rest: Tensor, seeds: Tensor, tau_ref: int
) -> tuple[Tensor, Tensor, Tensor]:
    from torchsal.engine.numba_backend import driven
    from torchsal.engine.numba_backend.noise import LANES

    width, potentials = u.shape[1], u.detach().to("cpu", torch.float32)
    if padding := -width % LANES:
        potentials = F.pad(potentials, (0, padding))
    potentials, left = potentials.contiguous(), F.pad(rest.cpu(), (0, padding))
    spikes, slopes = torch.empty_like(potentials), torch.empty_like(potentials)
    outputs = left.numpy(), spikes.numpy(), slopes.numpy()
    driven.fire(potentials.numpy(), tau_ref, seeds.numpy(), *outputs)
    if padding:
        spikes, slopes, left = (each[..., :width].clone() for each in (spikes, slopes, left))
    return spikes.to(u), slopes.to(u), left.to(rest)


@_by_torch.register_fake
@_by_numba.register_fake
def _shapes(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    return u.new_empty(u.shape), u.new_empty(u.shape), rest.new_empty(rest.shape)
