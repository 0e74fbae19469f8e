"""One step of the firing law. ``rest`` counts the steps for which a neuron still cannot fire."""

import torch
from torch import Tensor

from torchsal.neuron.firing import probability


def draw(like: Tensor, generator: torch.Generator) -> Tensor:
    """A uniform number for each neuron."""
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def is_ready(rest: Tensor) -> Tensor:
    return rest < 1


def rested(rest: Tensor, spikes: Tensor, tau_ref: int) -> Tensor:
    return torch.where(spikes, tau_ref - 1, (rest - 1).clamp(min=0))


def step(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor]:
    """Return who fires, and the new rest."""
    spikes = (noise < probability(u, tau_ref)) & is_ready(rest)
    return spikes, rested(rest, spikes, tau_ref)
