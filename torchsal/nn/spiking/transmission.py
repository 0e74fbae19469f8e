"""From spikes, through PSPs and synapses, to what the neurons receive."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.stock import shared_product
from torchsal.nn.spiking import on_chip
from torchsal.nn.spiking.filter import PSPFilter, as_float


def transmit(psp: PSPFilter, synapses: ReciprocalLayer, spikes: Tensor) -> Tensor:
    """``(time, batch, in, *size)`` → ``(time, batch, out, *size)``."""
    placement, kernel_dims = synapses.placement, synapses.feedback.ndim - 2
    if placement and placement.substrate.psp:
        spikes = as_float(spikes)
        psps = on_chip.own_psps(placement, psp.values())
        signal = on_chip.filter_each(spikes, on_chip.along_neurons(psps, spikes, kernel_dims))
    else:
        signal = psp(spikes)
    if placement and placement.substrate.delay:
        return with_offsets(
            synapses, _delayed(synapses, signal, on_chip.delay_shares(placement, signal))
        )
    if kernel_dims:
        return with_offsets(synapses, synapses(signal.flatten(0, 1)).unflatten(0, signal.shape[:2]))
    return with_offsets(synapses, synapses(signal))


def with_offsets(synapses: ReciprocalLayer, u: Tensor) -> Tensor:
    placement = synapses.placement
    if not placement or not placement.substrate.offset:
        return u
    return u + on_chip.along_neurons(placement.offsets, u, synapses.feedback.ndim - 2)


def has_own_timing(synapses: ReciprocalLayer) -> bool:
    """Whether the PSPs differ between synapses, so that filter and product cannot be split."""
    return bool(synapses.placement) and synapses.substrate.has(("psp", "delay"))


def reach(psp: PSPFilter, synapses: ReciprocalLayer) -> int:
    """For how many steps a spike has an effect."""
    placement, values = synapses.placement, psp.values()
    assert placement
    return len(on_chip.own_psps(placement, values)) + placement.substrate.delay


def _delayed(synapses: ReciprocalLayer, signal: Tensor, shares: Sequence[Tensor]) -> Tensor:
    """``shares[d]`` of each weight acts ``d`` steps late."""
    steps, kernel_dims = len(signal), synapses.feedback.ndim - 2
    padded = torch.cat([signal.new_zeros(len(shares) - 1, *signal.shape[1:]), signal])
    total: Tensor | None = None
    for start, share in enumerate(reversed(shares)):
        part = shared_product(synapses, padded[start : start + steps].flatten(0, 1), share)
        total = part if total is None else total + part
    assert total is not None
    if synapses.bias is not None:
        total = total + on_chip.along_neurons(synapses.bias, total, kernel_dims)
    return total.unflatten(0, signal.shape[:2])
