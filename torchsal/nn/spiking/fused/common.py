"""When a kernel runs, how it is called, and how it is differentiated a second time."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling, is_dynamo_compiling

from torchsal.compat import constant_when_compiled
from torchsal.engine.backend import backend_name, fused_sequences
from torchsal.nn.products import functional


def can_fuse(backend: str | None, sequence: Tensor) -> bool:
    """The kernels compute in float32, and know nothing of ``torch.func``."""
    is_wanted = backend == "numba" or sequence.dtype != torch.float64
    is_wanted = is_wanted and backend_name(backend, sequence.device) == "numba"
    return is_wanted and sequence.numel() > 0 and not is_transforming()


@constant_when_compiled
def is_transforming() -> bool:
    return functional.is_transforming()


def operator(name: str, shapes: Callable[..., Any]) -> Callable[[Any], Any]:
    """The compiler needs an operator, whose dispatch is too slow for small eager calls."""

    def define(function: Any) -> Any:
        defined = torch.library.custom_op(f"torchsal::{name}", function, mutates_args=())
        defined.register_fake(shapes)
        return lambda *args: (defined if is_compiling() else function)(*args)

    return define


def wants_a_graph() -> bool:
    """Within a backward pass: whether its result is to be differentiated again."""
    return not is_dynamo_compiling() and torch.is_grad_enabled()


def by_definition(
    define: Callable[..., Tensor], inputs: Sequence[Any], due: Sequence[bool], error: Tensor
) -> tuple[Tensor | None, ...]:
    """The gradients of the plain torch version, with their history."""
    # Views, so that what one input owes to another is not counted here.
    views = [x.view_as(x) if is_due else x for x, is_due in zip(inputs, due, strict=False)]
    wanted = [x for x, is_due in zip(views, due, strict=False) if is_due]
    found = iter(
        torch.autograd.grad(define(*views), wanted, error, create_graph=True, allow_unused=True)
    )
    return tuple(next(found) if is_due else None for is_due in due)


@operator("recurrent_gradient", lambda errors, spikes, size: errors.new_empty(size, size))
def recurrent_gradient(errors: Tensor, spikes: Tensor, size: int) -> Tensor:
    """From the errors at the receivers, on the steps on which the senders fired."""
    return fused_sequences().spike_gradient(errors.reshape(-1, size), spikes.reshape(-1, size))
