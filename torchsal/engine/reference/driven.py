"""Neurons whose potentials are given, as in the spiking layers."""

import torch
from torch import Tensor

from torchsal.engine.reference import firing
from torchsal.neuron.firing import probability


def fire(u: Tensor, rest: Tensor, noise: Tensor, tau_ref: int) -> tuple[Tensor, Tensor, Tensor]:
    spikes, ready = u.new_empty(u.shape), u.new_empty(u.shape, dtype=torch.bool)
    for t in range(len(u)):
        ready[t] = firing.is_ready(rest)
        spikes[t], rest = firing.step(u[t], rest, noise[t], tau_ref)
    return torch.where(u.isnan(), u, spikes).contiguous(), ready, rest


def pass_back(u: Tensor, ready: Tensor, error: Tensor, tau_ref: int) -> Tensor:
    p = probability(u, tau_ref)
    return error * (ready * p * (1 - p)).to(u.dtype)
