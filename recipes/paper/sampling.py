"""Figure 3: four spiking neurons sample from a Boltzmann distribution."""

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsal import SamplingNetwork

from .panels import columns, legend, mosaic, where
from .work import Row, Work

NEURONS, SHOWN_STEPS = 4, 800


def measure(work: Work) -> list[Row]:
    return work.part("sampling", lambda: _rows(work.pick(10**8, 10**7)))


def _rows(steps: int) -> Iterator[Row]:
    torch.manual_seed(0)
    network = SamplingNetwork(NEURONS, spread=0.6)
    z, spikes = network.sample(SHOWN_STEPS, seed=0), network.spikes(SHOWN_STEPS, seed=0)
    # A spike's PSP begins on the next step.
    u = network.bias[0] + (z - spikes).to(network.weight) @ network.weight[0]
    for step, values in enumerate(
        zip(u.tolist(), z[:, 0].tolist(), spikes[:, 0].tolist(), strict=True)
    ):
        yield {"panel": "b", "step": step, **dict(zip(("u", "z", "spike"), values, strict=True))}
    both = network.boltzmann().tolist(), network.distribution(steps, seed=0).tolist()
    for state, (exact, sampled) in enumerate(zip(*both, strict=True)):
        yield {"panel": "c", "state": state, "target": exact, "sampled": sampled}


def draw(rows: list[Row]) -> Figure:
    figure, panels = mosaic([["b"], ["b:z"], ["c"]], 7, 6.5, height_ratios=(2, 1, 3))
    steps, u, z, spikes = columns(where(rows, panel="b"), "step", "u", "z", "spike")
    panels["b"].step(steps, u, color="C0", where="post")
    panels["b"].plot(steps[spikes > 0], u[spikes > 0], "o", color="0.1", label="spike")
    panels["b"].set(ylabel="potential of neuron 1", xlim=(0, SHOWN_STEPS))
    legend(panels["b"])
    panels["b:z"].fill_between(steps, z, step="post", color="C2", linewidth=0)
    panels["b:z"].set(xlabel="step", ylabel="z", yticks=[0, 1], xlim=(0, SHOWN_STEPS))
    states, *shares = columns(where(rows, panel="c"), "state", "target", "sampled")
    for shift, share, label in zip((-0.2, 0.2), shares, ("Boltzmann", "sampled"), strict=True):
        panels["c"].bar(states + shift, share, 0.4, label=label)
    panels["c"].set_xticks(states, [np.binary_repr(x, NEURONS)[::-1] for x in states], rotation=90)
    panels["c"].set(xlabel="state z", ylabel="probability")
    legend(panels["c"])
    return figure
