"""The angles that SAL reaches with Izhikevich neurons in place of its own."""

from functools import partial

import torch
from common import seconds

import torchsal

STEPS = 1_000_000
#: The length of a step in ms, and the options of SAL.
CASES = [(0.5, {}), (1.0, {"noise": 5.0, "tau_ref": 10})]


class Izhikevich(torchsal.Neuron):
    """A regular-spiking cell, in mV and Euler steps of ``dt`` ms."""

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.dt = dt

    def step(self, input: torch.Tensor, state: tuple | None = None) -> tuple[torch.Tensor, tuple]:
        v, u = state or (torch.full_like(input, -65.0), torch.full_like(input, -13.0))
        v = v + self.dt * (0.04 * v * v + 5 * v + 140 - u + input)
        u = u + self.dt * 0.02 * (0.2 * v.clamp(max=30) - u)
        spikes = torchsal.spike(v - 30)
        return spikes, (torch.where(spikes > 0, -65.0, v), u + 8 * spikes)


def main() -> None:
    for dt, options in CASES:
        for seed in range(2):
            torch.manual_seed(seed)
            layer = torchsal.Reciprocal(64, 32)
            spent = seconds(partial(torchsal.align, layer, STEPS, neuron=Izhikevich(dt), **options))
            angle = torchsal.alignment(layer)["layer"].angle
            print(f"{dt} ms, {options}, seed {seed}: {angle:.1f}° in {spent:.0f} s", flush=True)


if __name__ == "__main__":
    main()
