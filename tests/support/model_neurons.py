"""Neurons from the literature, in their own units."""

import torch

from torchsal import Neuron, spike


class Izhikevich(Neuron):
    """The regular-spiking cell, in mV and steps of ``dt`` ms."""

    def __init__(self, dt=1.0):
        super().__init__()
        self.dt = dt

    def step(self, input, state=None):
        v, u = state or (torch.full_like(input, -65.0), torch.full_like(input, -13.0))
        v = v + self.dt * (0.04 * v * v + 5 * v + 140 - u + input)
        u = u + self.dt * 0.02 * (0.2 * v.clamp(max=30) - u)
        spikes = spike(v - 30)
        return spikes, (torch.where(spikes > 0, -65.0, v), u + 8 * spikes)


class AdEx(Neuron):
    """The adaptive exponential neuron, in SI units, with a refractory time of ``rest`` steps."""

    def __init__(self, dt=1e-4, rest=0):
        super().__init__()
        self.dt, self.rest = dt, rest

    def step(self, input, state=None):
        v, w, left = state or (torch.full_like(input, -0.0706), *torch.zeros(2, *input.shape))
        current = 30e-9 * (0.002 * ((v + 0.0504) / 0.002).exp() - v - 0.0706) - w + input
        w = w + self.dt / 0.144 * (4e-9 * (v + 0.0706) - w)
        v = torch.where(left > 0, v, v + self.dt / 281e-12 * current)
        fired = v > -0.04
        left = torch.where(fired, self.rest, left - 1)
        return fired.float(), (torch.where(fired, -0.0706, v), w + 80.5e-12 * fired, left)


class Late(Neuron):
    """A leaky integrator whose spikes show on the step after their cause."""

    def step(self, input, state=None):
        v = torch.zeros_like(input) if state is None else state
        spikes = spike(v - 1)
        return spikes, 0.9 * v * (1 - spikes) + input
