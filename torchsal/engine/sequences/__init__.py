"""A spiking layer's whole sequence in one pass, forward or backward, without autograd.

A sequence is ``(steps, width)``, where the width covers all neurons of all samples. In a backward
pass, ``of_x`` names the gradient of the loss with respect to x. The functions are torch operators,
so that the compiler neither unrolls the steps nor traces into the kernels. ``cpu`` and ``gpu`` have
the same functions, and ``backend`` names one of them. ``nn/spiking/fused.py`` makes the operators
differentiable.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.engine.backend import layer_backend_name, load_backend
from torchsal.engine.sequences import reference
from torchsal.neuron.lif import Kind

#: Triton's LIF kernel keeps its state once in this many steps, and recomputes those in between.
CHECKPOINT_STEPS = 8
# Beyond this many lags, matrix products filter faster than the kernel.
_LONGEST_FUSED = 48
# On an accelerator, looking for the end of a PSP means a wait, which only a longer one repays.
_LONGEST_UNREAD = 256
# As a share of a PSP's area.
_NEGLIGIBLE_TAIL = 1e-8
# A CUDA graph would repeat the seeds that it was captured with.
_SEEDED = (torch.Tag.cudagraph_unsafe,)


def backend_for(backend: str | None, sequence: Tensor) -> str:
    """Name the backend that takes a sequence.

    Kernels compute in float32, so float64 goes to "torch" unless "numba" was asked for.
    """
    is_too_wide = sequence.dtype == torch.float64 and backend != "numba"
    if is_too_wide or sequence.is_meta or not sequence.numel():
        return "torch"
    return layer_backend_name(backend, sequence.device)


def firing_backend(backend: str | None, u: Tensor) -> str:
    """Name the backend that draws GLM neurons' spikes, for which a CPU rounds float64 too."""
    is_numba = layer_backend_name(backend, u.device) == "numba"
    return backend_for("numba" if is_numba else backend, u)


def draw_noise(u: Tensor, backend: str) -> Tensor:
    """Draw the noise of GLM neurons: a seed for each step, or for "torch" a number for each u.

    A sequence must get the same noise whole and in parts. Only the CPU's generator promises that
    for one large draw, so the seeds come from there, and the numbers are drawn step by step.
    """
    if backend != "torch":
        return torch.randint(2**62, u.shape[:1], device="cpu")
    dtype = torch.promote_types(u.dtype, torch.float32)
    if u.is_cpu:
        return torch.rand(u.shape, dtype=dtype, device=u.device)
    return torch.stack(
        [torch.rand(u.shape[1], dtype=dtype, device=u.device) for _ in range(len(u))]
    )


def _operator(shapes: Callable[..., Any], tags: tuple[torch.Tag, ...] = ()) -> Callable[[Any], Any]:
    """Make a function an operator, with ``shapes`` as its fake form, while torch compiles.

    Eager calls go to the function directly, since dispatch is slow beside a small kernel.
    """

    def define(function: Any) -> Any:
        name = f"torchsal::{function.__name__}"
        operator = torch.library.custom_op(name, function, mutates_args=(), tags=tags)
        operator.register_fake(shapes)
        return lambda *args: (operator if torch.compiler.is_compiling() else function)(*args)

    return define


@functools.cache
def _module(backend: str, device: torch.device) -> Any:
    return load_backend("sequences", backend, device)


def _empty(like: Tensor, is_needed: bool = True) -> Tensor:
    """Return a sequence in the shape of another, or one without steps if it is not needed."""
    return like.new_empty(like.shape[0] if is_needed else 0, like.shape[1])


# Always an operator, since it also runs under vmap.
@torch.library.custom_op("torchsal::fire", mutates_args=(), tags=_SEEDED)
def fire(
    u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """Do ``reference.fire`` on the backend that the noise was drawn for."""
    return _module(backend, u.device).fire(u, rest, noise, tau_ref)


fire.register_fake(lambda u, rest, *_: (_empty(u), _empty(u), rest.new_empty(rest.shape)))


def _glm_results(
    given: Tensor, psp: Any, seeds: Any, tau_ref: int, weight: Any, backend: str
) -> Any:
    device = "cpu" if backend == "numba" else given.device
    return _empty(given), given.new_empty(given.shape, dtype=torch.float32, device=device)


@_operator(_glm_results, _SEEDED)
def glm_forward(
    given: Tensor, psp: Tensor, seeds: Tensor, tau_ref: int, weight: Tensor | None, backend: str
) -> tuple[Tensor, Tensor]:
    """Return the spikes and slopes of GLM neurons behind a PSP filter, which start at rest.

    Without a recurrent ``weight`` V the filter acts on the input. With one, the input is a
    potential already, and the filter acts on V · S, the layer's own weighted spikes.
    """
    return _module(backend, given.device).glm_forward(given, psp, seeds, tau_ref, weight)


@_operator(lambda error, slopes, psp, b, _: (_empty(error), _empty(error, b is not None)))
def glm_backward(
    error: Tensor, slopes: Tensor, psp: Tensor, feedback: Tensor | None, backend: str
) -> tuple[Tensor, Tensor]:
    """Return the gradient of the input and, with recurrence, that of V · S on each step.

    The second is the potentials' gradient, filtered backward in time. It returns to the spikes
    through ``feedback``, and its product with the spikes is the gradient of V.
    """
    return _module(backend, error.device).glm_backward(error, slopes, psp, feedback)


def checkpoint_rows(steps: int, is_extended: bool, apart: int = CHECKPOINT_STEPS) -> int:
    """Count the rows for a LIF's checkpoints. Each has v and S, and if extended also i and a."""
    return (steps + apart - 1) // apart * (4 if is_extended else 2)


def _lif_results(x: Tensor, cells: Any, weight: Any, keeps: bool, backend: str, *kind: Any) -> Any:
    has_checkpoints = keeps and backend == "triton" and weight is None
    rows = checkpoint_rows(x.shape[0], Kind(*kind).is_extended) if has_checkpoints else 0
    return _empty(x), _empty(x, keeps), x.new_empty(rows, x.shape[1], dtype=torch.float32)


@_operator(_lif_results)
def lif_forward(
    currents: Tensor,
    cells: Tensor,
    weight: Tensor | None,
    keeps: bool,
    backend: str,
    to_zero: bool,
    detach_reset: bool,
    is_extended: bool,
    surrogate: str,
    slope: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return LIF neurons' spikes and, if it ``keeps`` them, their total input and checkpoints.

    ``cells`` is a ``Cell``, in one column or one for each neuron, and the last arguments are a
    ``Kind``. From the total input, the backward pass replays the neurons without any product. It
    has the dtype of ``currents``, so with a recurrent ``weight`` those need at least float32.
    Checkpoints are states from which a replay can start. A backend that needs none returns no rows.
    """
    kind = Kind(to_zero, detach_reset, is_extended, surrogate, slope)
    return _module(backend, currents.device).lif_forward(currents, cells, kind, weight, keeps)


def _lif_gradients(
    error: Tensor, totals: Any, checkpoints: Any, cells: Tensor, b: Any, learns: bool, *_: Any
) -> Any:
    return _empty(error), cells.new_empty(len(cells), error.shape[1] if learns else 0)


@_operator(_lif_gradients)
def lif_backward(
    error: Tensor,
    totals: Tensor,
    checkpoints: Tensor,
    cells: Tensor,
    feedback: Tensor | None,
    learns: bool,
    backend: str,
    to_zero: bool,
    detach_reset: bool,
    is_extended: bool,
    surrogate: str,
    slope: float,
) -> tuple[Tensor, Tensor]:
    """Return the gradient of the currents and, if ``learns``, that of each neuron's ``Cell``."""
    kind = Kind(to_zero, detach_reset, is_extended, surrogate, slope)
    kernels = _module(backend, error.device)
    return kernels.lif_backward(error, totals, checkpoints, cells, kind, feedback, learns)


@_operator(lambda errors, spikes, size, _: errors.new_empty(size, size))
def recurrent_gradient(errors: Tensor, spikes: Tensor, size: int, backend: str) -> Tensor:
    """Return the gradient of recurrent weights, errorsᵀ · spikes, over all steps and samples."""
    kernels = _module(backend, errors.device)
    return kernels.spike_gradient(errors.reshape(-1, size), spikes.reshape(-1, size))


@_operator(lambda signal, *_: _empty(signal))
def filtered(signal: Tensor, psp: Tensor, backward: bool, backend: str) -> Tensor:
    """Filter a sequence by κ. With ``backward``, time runs the other way, as for a gradient."""
    psp = psp[: _length_of(psp)]
    if backend != "torch":
        kernels = _module(backend, signal.device)  # It refuses a wrong device for any length.
        if len(psp) <= _LONGEST_FUSED:
            return kernels.filtered(signal, psp, backward)
    with _without_autocast(signal):
        if backward:
            return reference.filtered(signal.flip(0), psp).flip(0)
        return reference.filtered(signal, psp).clone()


@_operator(lambda error, signal, psp: psp.new_empty(psp.shape))
def psp_gradient(error: Tensor, signal: Tensor, psp: Tensor) -> Tensor:
    """Return the gradient of κ, given that of the filtered signal. It is summed in κ's dtype."""
    with _without_autocast(signal):
        sums = reference.lag_products(error.to(psp.dtype), signal.to(psp.dtype), _length_of(psp))
    return F.pad(sums, (0, len(psp) - len(sums))).clone()


def _without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)


def _length_of(psp: Tensor) -> int:
    """Return how many lags matter. A compiled graph gives a learned PSP at every lag."""
    if psp.is_meta or len(psp) <= (_LONGEST_FUSED if psp.is_cpu else _LONGEST_UNREAD):
        return len(psp)
    tails = psp.detach().abs().flip(0).cumsum(0)
    return len(psp) - int((tails < _NEGLIGIBLE_TAIL * tails[-1]).sum())
