"""The PSP filter Σ_{d≥1} κ(d) · x(t − d) for a ``(steps, n)`` sequence."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.engine.backend import fused_sequences
from torchsal.nn.routing.functional import is_transforming
from torchsal.nn.spiking.fused.common import can_fuse, is_building_graph, operator

# A longer sequence is filtered in blocks of this many steps, so that the cost stays linear.
_BLOCK = 128
# Beyond this many lags, matrix products are the faster.
_LONGEST_FUSED = 48
_NEGLIGIBLE = 1e-8


def filter_sequence(signal: Tensor, psp: Tensor) -> Tensor:
    """Filter a sequence by κ, given at the lags 1, 2, ... Both get gradients."""
    psp = psp[: len(signal) - 1].to(signal.device, signal.dtype)
    if is_transforming() or not (psp.requires_grad or can_fuse(None, signal)):
        return _by_products(signal, psp)
    return _Filter.apply(signal, psp, False)


def _by_products(signal: Tensor, psp: Tensor) -> Tensor:
    """Filter by matrix products, which run on any device and under any transform."""
    steps, past = len(signal), len(psp)
    if steps <= _BLOCK:
        return _lag_matrix(psp, steps, 0) @ signal
    return (_lag_matrix(psp, _BLOCK, past) @ _blocks(signal, past)).flatten(0, 1)[:steps]


def _blocks(signal: Tensor, past: int) -> Tensor:
    """Cut a sequence into ``(blocks, past + block, n)``, with ``past`` steps of overlap."""
    return F.pad(signal, (0, 0, past, -len(signal) % _BLOCK)).unfold(0, past + _BLOCK, _BLOCK).mT


def _lags(lags: int, steps: int, past: int, device: torch.device) -> Tensor:
    """Return past + t − s at (t, s), clamped between 0 and one more than the longest lag."""
    times = torch.arange(past + steps, device=device)
    return (times[past:, None] - times).clamp(0, lags + 1)


def _lag_matrix(psp: Tensor, steps: int, past: int) -> Tensor:
    """Return the matrix whose entry (t, s) is what the input at s adds to the output at t."""
    return F.pad(psp, (1, 1))[_lags(len(psp), steps, past, psp.device)]


def _length_of(psp: Tensor) -> int:
    """Return how many lags matter. A compiled graph gives a learned PSP at every lag."""
    if len(psp) <= _LONGEST_FUSED:
        return len(psp)
    tails = psp.detach().abs().flip(0).cumsum(0)
    return len(psp) - int((tails < _NEGLIGIBLE * tails[-1]).sum())


@operator("filter", lambda signal, psp, backward: signal.new_empty(signal.shape))
def filtered(signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
    """Filter without autograd. With ``backward``, time runs the other way."""
    psp = psp[: _length_of(psp)]
    if len(psp) <= _LONGEST_FUSED and can_fuse(None, signal):
        return fused_sequences().filtered(signal, psp, backward)
    with torch.autocast(signal.device.type, enabled=False):
        if backward:
            return _by_products(signal.flip(0), psp).flip(0)
        return _by_products(signal, psp).clone()


@operator("lag_products", lambda error, signal, psp: psp.new_empty(psp.shape))
def lag_products(error: Tensor, signal: Tensor, psp: Tensor) -> Tensor:
    """Compute the gradient of the PSP: Σ error(t) · signal(t − d) for each lag d."""
    lags = _length_of(psp)
    if len(signal) <= _BLOCK:
        products, past = error @ signal.T, 0
    else:
        products, past = (_blocks(error, 0) @ _blocks(signal, lags).mT).sum(0), lags
    places = _lags(lags, len(products), past, psp.device).flatten()
    sums = products.new_zeros(lags + 2).index_add(0, places, products.flatten())
    return F.pad(sums[1:-1], (0, len(psp) - lags)).to(psp.dtype).clone()


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, psp: Tensor, backward: bool) -> Tensor:
        ctx.save_for_backward(signal if psp.requires_grad else None, psp)
        ctx.is_backward = backward
        return filtered(signal, psp, backward)

    @staticmethod
    def backward(ctx: Any, error: Tensor) -> tuple[Tensor | None, ...]:
        (signal, psp), of_signal, of_psp = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            apply = _Filter.apply if is_building_graph() else filtered
            of_signal = apply(error, psp, not ctx.is_backward)
        if ctx.needs_input_grad[1]:
            later, earlier = (signal, error) if ctx.is_backward else (error, signal)
            of_psp = lag_products(later, earlier, psp)
        return of_signal, of_psp, None
