"""When a kernel runs, how it is called, and how it is differentiated a second time."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.engine.backend import fused_sequences, layer_backend_name
from torchsal.nn.routing.functional import is_transforming


def can_fuse(backend: str | None, sequence: Tensor) -> bool:
    """Tell whether a kernel may run. Kernels compute in float32, and not under ``torch.func``."""
    is_wanted = backend == "numba" or sequence.dtype != torch.float64
    is_wanted = is_wanted and layer_backend_name(backend, sequence.device) == "numba"
    return is_wanted and sequence.numel() > 0 and not is_transforming()


def operator(name: str, shapes: Callable[..., Any]) -> Callable[[Any], Any]:
    """Return a decorator that makes a function a custom operator while torch compiles.

    The compiler needs an operator, with ``shapes`` as its fake implementation. Eager calls go to
    the function directly, since an operator's dispatch is slow beside a small kernel.
    """

    def define(function: Any) -> Any:
        defined = torch.library.custom_op(f"torchsal::{name}", function, mutates_args=())
        defined.register_fake(shapes)
        return lambda *args: (defined if is_compiling() else function)(*args)

    return define


def kept(spikes: Tensor, ctx: Any) -> Tensor | None:
    """Copy a kernel's output for its backward pass, since the caller may change it in place."""
    return spikes.clone() if any(ctx.needs_input_grad) else None


def is_building_graph() -> bool:
    """Tell, within a backward pass, whether its result is to be differentiated again."""
    return not is_dynamo_compiling() and torch.is_grad_enabled()


def differentiable_gradients(
    reference: Callable[..., Tensor], inputs: Sequence[Any], needs: Sequence[bool], error: Tensor
) -> tuple[Tensor | None, ...]:
    """Compute a kernel's gradients from its ``reference`` in plain torch, keeping their graph.

    ``needs`` says which of the ``inputs`` need a gradient. The others get None.
    """
    # Views, so that a gradient that flows from one input to another is not counted twice.
    views = [x.view_as(x) if is_needed else x for x, is_needed in zip(inputs, needs, strict=False)]
    wanted = [x for x, is_needed in zip(views, needs, strict=False) if is_needed]
    output = reference(*views)
    found = iter(torch.autograd.grad(output, wanted, error, create_graph=True, allow_unused=True))
    return tuple(next(found) if is_needed else None for is_needed in needs)


@operator("recurrent_gradient", lambda errors, spikes, size: errors.new_empty(size, size))
def recurrent_gradient(errors: Tensor, spikes: Tensor, size: int) -> Tensor:
    """Compute the gradient of recurrent weights, errorsᵀ · spikes, over all steps and samples."""
    return fused_sequences().spike_gradient(errors.reshape(-1, size), spikes.reshape(-1, size))
