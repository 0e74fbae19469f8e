"""A spiking layer's whole sequence in one pass, forward or backward, without autograd.

A sequence is ``(steps, width)``, where the width covers all neurons of all samples. In a backward
pass, ``of_x`` names the gradient of the loss with respect to x. The functions are torch operators,
so that the compiler neither unrolls the steps nor traces into numba. ``nn/spiking/fused.py`` makes
them differentiable.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.engine.backend import layer_backend_name, load_backend
from torchsal.engine.sequences import reference
from torchsal.neuron.lif import Kind

# Beyond this many lags, matrix products filter faster than the kernel.
_LONGEST_FUSED = 48
# As a share of a PSP's area.
_NEGLIGIBLE_TAIL = 1e-8


def has_kernel(backend: str | None, sequence: Tensor) -> bool:
    """Tell whether a kernel is to run. It computes in float32, so float64 has to ask for it."""
    is_wanted = backend == "numba" or sequence.dtype != torch.float64
    is_wanted = is_wanted and layer_backend_name(backend, sequence.device) == "numba"
    return is_wanted and sequence.numel() > 0


def draw_noise(u: Tensor, backend: str | None) -> Tensor:
    """Draw the noise of GLM neurons: a uniform number for each potential, or for numba seeds.

    There is a seed for each step. So either way, a sequence gets the same noise whole and in parts.
    """
    if layer_backend_name(backend, u.device) == "numba" and u.numel():
        return torch.randint(2**62, u.shape[:1], device="cpu")
    return torch.rand(u.shape, dtype=torch.promote_types(u.dtype, torch.float32), device=u.device)


def _operator(shapes: Callable[..., Any]) -> Callable[[Any], Any]:
    """Make a function an operator, with ``shapes`` as its fake form, while torch compiles.

    Eager calls go to the function directly, since dispatch is slow beside a small kernel.
    """

    def define(function: Any) -> Any:
        name = f"torchsal::{function.__name__}"
        operator = torch.library.custom_op(name, function, mutates_args=())
        operator.register_fake(shapes)
        return lambda *args: (operator if torch.compiler.is_compiling() else function)(*args)

    return define


@functools.cache
def _kernels() -> Any:
    return load_backend("sequences", "numba")


def _empty(like: Tensor, is_needed: bool = True) -> Tensor:
    """Return a sequence in the shape of another, or one without steps if it is not needed."""
    return like.new_empty(like.shape[0] * is_needed, like.shape[1])


# Always an operator, since it also runs under vmap.
@torch.library.custom_op("torchsal::fire", mutates_args=())
def fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    """Do ``reference.fire`` on the backend that the noise was drawn for."""
    return (reference if noise.is_floating_point() else _kernels()).fire(u, rest, noise, tau_ref)


fire.register_fake(lambda u, rest, *_: (_empty(u), _empty(u), rest.new_empty(rest.shape)))


@_operator(lambda x, *_: (_empty(x), x.new_empty(x.shape, dtype=torch.float32, device="cpu")))
def glm_forward(
    given: Tensor, psp: Tensor, seeds: Tensor, tau_ref: int, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the spikes and slopes of GLM neurons behind a PSP filter, which start at rest.

    Without a recurrent ``weight`` V the filter acts on the input. With one, the input is a
    potential already, and the filter acts on V · S, the layer's own weighted spikes.
    """
    return _kernels().glm_forward(given, psp, seeds, tau_ref, weight)


@_operator(lambda error, slopes, psp, b: (_empty(error), _empty(error, b is not None)))
def glm_backward(
    error: Tensor, slopes: Tensor, psp: Tensor, feedback: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the gradient of the input and, with recurrence, that of V · S on each step.

    The second is the potentials' gradient, filtered backward in time. It returns to the spikes
    through ``feedback``, and its product with the spikes is the gradient of V.
    """
    return _kernels().glm_backward(error, slopes, psp, feedback)


@_operator(lambda x, cells, weight, *_: (_empty(x), _empty(x, weight is not None)))
def lif_forward(
    currents: Tensor,
    cells: Tensor,
    weight: Tensor | None,
    to_zero: bool,
    detach_reset: bool,
    is_extended: bool,
    surrogate: str,
    slope: float,
) -> tuple[Tensor, Tensor]:
    """Return LIF neurons' spikes and, with a recurrent ``weight``, their total input.

    ``cells`` is a ``Cell``, in one column or one for each neuron, and the rest is a ``Kind``. From
    the total input, the backward pass can replay the neurons without any product.
    """
    kind = Kind(to_zero, detach_reset, is_extended, surrogate, slope)
    return _kernels().lif_forward(currents, cells, kind, weight)


def _lif_gradients(error: Tensor, _: Any, cells: Tensor, __: Any, learns: bool, *kind: Any) -> Any:
    return _empty(error), cells.new_empty(len(cells), error.shape[1] * learns)


@_operator(_lif_gradients)
def lif_backward(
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
    """Return the gradient of the currents and, if ``learns``, that of each neuron's ``Cell``."""
    kind = Kind(to_zero, detach_reset, is_extended, surrogate, slope)
    return _kernels().lif_backward(error, totals, cells, kind, feedback, learns)


@_operator(lambda errors, spikes, size: errors.new_empty(size, size))
def recurrent_gradient(errors: Tensor, spikes: Tensor, size: int) -> Tensor:
    """Return the gradient of recurrent weights, errorsᵀ · spikes, over all steps and samples."""
    return _kernels().spike_gradient(errors.reshape(-1, size), spikes.reshape(-1, size))


@_operator(lambda signal, *_: _empty(signal))
def filtered(signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
    """Filter a sequence by κ. With ``backward``, time runs the other way, as for a gradient."""
    psp = psp[: _length_of(psp)]
    if len(psp) <= _LONGEST_FUSED and has_kernel(None, signal):
        return _kernels().filtered(signal, psp, backward)
    with torch.autocast(signal.device.type, enabled=False):
        if backward:
            return reference.filtered(signal.flip(0), psp).flip(0)
        return reference.filtered(signal, psp).clone()


@_operator(lambda error, signal, psp: psp.new_empty(psp.shape))
def psp_gradient(error: Tensor, signal: Tensor, psp: Tensor) -> Tensor:
    """Return the gradient of κ, given that of the filtered signal."""
    sums = reference.lag_products(error, signal, _length_of(psp))
    return F.pad(sums, (0, len(psp) - len(sums))).to(psp.dtype).clone()


def _length_of(psp: Tensor) -> int:
    """Return how many lags matter. A compiled graph gives a learned PSP at every lag."""
    if len(psp) <= _LONGEST_FUSED:
        return len(psp)
    tails = psp.detach().abs().flip(0).cumsum(0)
    return len(psp) - int((tails < _NEGLIGIBLE_TAIL * tails[-1]).sum())
