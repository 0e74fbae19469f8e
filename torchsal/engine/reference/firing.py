"""One step of the firing law. ``rest`` counts the steps for which a neuron still cannot fire."""

import torch
from torch import Tensor

from torchsal.neuron.firing import potential_for, probability

_NEVER = 1e37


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


def draw_margins(out: Tensor, u: Tensor, tau_ref: int, generator: torch.Generator) -> None:
    """The same law, with noise drawn ahead: u less the potential that would just beat a draw."""
    torch.sub(u, potential_for(out.uniform_(generator=generator), tau_ref), out=out)


def to_spikes(margins: Tensor, resting: Tensor) -> None:
    """In place. ``resting`` is 1 for a neuron that fired less than τ steps ago, and else 0."""
    margins.sub_(resting, alpha=_NEVER).gt_(0)
