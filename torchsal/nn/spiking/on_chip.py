"""What a substrate does to a spiking layer beyond its weights, which the synapses see to."""

import torch
from torch import Tensor

from torchsal.hardware.mismatch import refractory_times, stretched
from torchsal.hardware.placement import Placement
from torchsal.neuron.firing import membrane_of, probability, readiness, rested_unevenly


def along_neurons(values: Tensor, like: Tensor, kernel_dims: int) -> Tensor:
    """One value for each neuron, or each channel, in a shape that broadcasts."""
    return values.to(like).view(*values.shape, *[1] * kernel_dims)


def own_psps(placement: Placement, psp: Tensor) -> Tensor:
    """The PSP that each input neuron sends, as ``(lags, in)``."""
    return stretched(psp, placement.neurons("psp", "columns").to(psp.device))


def filter_each(spikes: Tensor, psps: Tensor) -> Tensor:
    """Σ_d κ(d) · S(t − d), where ``psps[d − 1]`` broadcasts against one step of spikes."""
    total = torch.zeros_like(spikes)
    for lag, values in enumerate(psps[: len(spikes) - 1], start=1):
        total[lag:] += values * spikes[:-lag]
    return total


def fire_unevenly(
    placement: Placement, u: Tensor, state: Tensor | None, tau_ref: int
) -> tuple[Tensor, Tensor]:
    """Spikes of neurons with their own refractory times, or that integrate and fire.

    The state stacks each neuron's remaining rest and its voltage. As in ``GLM``, the backward pass
    takes the slope of σ(v − ln τ) for that of the spike.
    """
    times = refractory_times(tau_ref, placement.neurons("tau_ref", "rows"))
    refractory = along_neurons(times, u, len(placement.layout.shape) - 2)
    cell = membrane_of(tau_ref) if placement.substrate.neuron == "lif" else None
    rest, v = (torch.zeros_like(u[0]), u[0]) if state is None else state
    train = []
    for given in u:
        v = given if cell is None else torch.lerp(given, v, cell.decay)
        if cell:
            v = v + cell.noise * torch.randn_like(v)
        ready = readiness(rest)
        smooth = ready * probability(v, tau_ref)
        fired = torch.rand_like(smooth) < (ready * (v > cell.threshold) if cell else smooth)
        train.append((fired + (smooth - smooth.detach())).to(u.dtype))
        rest = rested_unevenly(rest, fired, refractory)
        v = v.masked_fill(fired, cell.reset) if cell else v
    return torch.stack(train), torch.stack([rest, v])
