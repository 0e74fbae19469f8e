"""The parts of ``sequences`` that plain torch does on a whole sequence, on any device.

All else that the kernels do is defined by repeating ``neuron.lif.lif_step`` or :func:`fire`, as
``nn/spiking`` does where no kernel can run.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.neuron.firing import glm_step, probability

# A longer sequence is filtered in blocks of this many steps, so that the cost stays linear.
_BLOCK = 128


def fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return GLM neurons' spikes, the slopes that stand in for ∂S/∂u, and the rest that is left."""
    spikes, ready = u.new_empty(u.shape), u.new_empty(u.shape, dtype=torch.bool)
    for t in range(len(u)):
        ready[t] = rest < 1
        spikes[t], rest = glm_step(u[t], rest, noise[t], tau_ref)
    slopes = slopes_of(u, ready, tau_ref)
    return torch.where(u.isnan(), u, spikes).contiguous(), slopes.contiguous(), rest


def slopes_of(u: Tensor, ready: Tensor, tau_ref: int) -> Tensor:
    """Return the derivative of the firing probability, or 0 where a neuron is not ``ready``."""
    p = probability(u, tau_ref)
    return (ready * p * (1 - p)).to(u.dtype)


def filtered(signal: Tensor, psp: Tensor) -> Tensor:
    """Return Σ_{d≥1} κ(d) · x(t − d) by matrix products, which any transform can follow."""
    steps, past, psp = len(signal), len(psp), psp.to(signal.dtype)
    if steps <= _BLOCK:
        return _lag_matrix(psp, steps, 0) @ signal
    return (_lag_matrix(psp, _BLOCK, past) @ _blocks(signal, past)).flatten(0, 1)[:steps]


def lag_products(error: Tensor, signal: Tensor, lags: int) -> Tensor:
    """Return the gradient of κ: Σ_t error(t) · signal(t − d) for each lag d."""
    if len(signal) <= _BLOCK:
        products, past = error @ signal.T, 0
    else:
        products, past = (_blocks(error, 0) @ _blocks(signal, lags).mT).sum(0), lags
    # Each lag is a diagonal, and rows that are one longer make it a column. Unlike index_add on a
    # GPU, a sum over columns gives the same bits on every run.
    steps = len(products)
    skewed = F.pad(F.pad(products, (lags, 0)).flatten(), (0, steps)).view(steps, -1)
    return skewed[:, past : past + lags].sum(0).flip(0)


def _blocks(signal: Tensor, past: int) -> Tensor:
    """Cut a sequence into ``(blocks, past + block, n)``, with ``past`` steps of overlap."""
    return F.pad(signal, (0, 0, past, -len(signal) % _BLOCK)).unfold(0, past + _BLOCK, _BLOCK).mT


def _lag_matrix(psp: Tensor, steps: int, past: int) -> Tensor:
    """Return the matrix whose entry (t, s) is what the input at s adds to the output at t."""
    times = torch.arange(past + steps, device=psp.device)
    return F.pad(psp, (1, 1))[(times[past:, None] - times).clamp(0, len(psp) + 1)]
