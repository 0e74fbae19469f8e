"""Drawing a sequence of spikes as one node of the autograd graph."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from torchsal.engine.backend import layer_backend_name, load_backend

# The only backend whose backward pass can be differentiated again.
_reference = load_backend("torch")
#: The spikes, which neurons were able to fire, and the refractory steps that remain.
_Fired = tuple[Tensor, Tensor, Tensor]


def draw_noise(u: Tensor, backend: str | None) -> Tensor:
    """Draw the noise for ``(steps, n)`` potentials: uniform numbers, or for numba a seed a step.

    Either way, a sequence gets the same noise whether it is run whole or in parts.
    """
    if layer_backend_name(backend, u.device) == "numba":
        return torch.randint(2**62, u.shape[:1], device="cpu")
    return torch.rand(u.shape, dtype=torch.promote_types(u.dtype, torch.float32), device=u.device)


def fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor]:
    """Return spikes for ``(steps, n)`` potentials, and the ``(n,)`` steps of rest that remain."""
    spikes, _, rest = _Fire.apply(u, rest, noise, tau_ref)
    return spikes, rest


class _Fire(Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, ...]:
        return _fire(u, rest, noise, tau_ref)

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
        return _reference.pass_back(u, ready, error, ctx.tau_ref), None, None, None


# These are operators, so that the compiler neither unrolls the steps nor traces into numba.
@torch.library.custom_op("torchsal::fire", mutates_args=())
def _fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> _Fired:
    backend = _reference if noise.is_floating_point() else load_backend("numba")
    return backend.fire(u, rest, noise, tau_ref)


@torch.library.custom_op("torchsal::pass_back_by_numba", mutates_args=())
def _back_by_numba(u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
    return load_backend("numba").pass_back(u, ready, error, tau_ref)


@_fire.register_fake
def _shapes(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> _Fired:
    return u.new_empty(u.shape), u.new_empty(u.shape, dtype=torch.bool), rest.new_empty(rest.shape)


@_back_by_numba.register_fake
def _gradient_shape(u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
    return u.new_empty(u.shape)
