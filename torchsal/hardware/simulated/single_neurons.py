"""Experiments on a user's neurons that have no synapses: steady inputs, and inputs of noise."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

_NEURONS_FOR_A_RATE, _NEURONS_FOR_A_RESPONSE, _NEURONS_FOR_A_SIGNATURE = 8, 768, 256


class SteppedNeuron(Protocol):
    """What a simulated chip needs of a ``Neuron``. It is on the CPU, and takes any shape."""

    def step(self, input: Tensor, state: Any = None) -> tuple[Tensor, Any]: ...

    def current_for(self, potential: Tensor) -> Tensor: ...


@contextmanager
def own_generator(seed: int) -> Iterator[None]:
    """Seed torch's CPU generator, from which a neuron may draw, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]), torch.autocast("cpu", enabled=False), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        yield


def rates_for(
    neuron: SteppedNeuron, inputs: np.ndarray, noise: float, steps: int, before: float | None = None
) -> np.ndarray:
    """Return the rate for each of some steady inputs.

    The neurons first adapt for half as many steps: to the same input, or to the input ``before``.
    """
    steady = torch.from_numpy(inputs).float()[:, None].repeat(1, _NEURONS_FOR_A_RATE)
    counts, state = torch.zeros_like(steady), None
    for step in range(-steps // 2, steps):
        mean = steady if step >= 0 or before is None else before
        spikes, state = neuron.step(torch.randn_like(steady).mul_(noise).add_(mean), state)
        if step >= 0:
            counts += spikes > 0
    return counts.numpy().mean(1, np.float64) / steps


def impulse_response(
    neuron: SteppedNeuron, inputs: tuple[float, float], noise: float, lags: int, steps: int
) -> np.ndarray:
    """Return by how much a unit of input raises the chance of a spike 0, 1, ... steps later.

    It is the spike-triggered average of the noise, for neurons whose steady inputs are spread
    evenly over a range.
    """
    draws, fired = _drive(neuron, inputs, noise, lags + steps, _NEURONS_FOR_A_RESPONSE)
    later = fired[lags:] - fired[lags:].mean(0)
    sums = [np.einsum("tn,tn->", later, draws[lags - d : lags - d + steps]) for d in range(lags)]
    return np.array(sums, np.float64) / (later.size * noise)


def signature(neuron: SteppedNeuron, inputs: tuple[float, float], noise: float, steps: int) -> str:
    """Return a digest of the spikes for a seeded input, which tells one neuron from another."""
    with own_generator(0):
        _, fired = _drive(neuron, inputs, noise, steps, _NEURONS_FOR_A_SIGNATURE)
    return hashlib.blake2b(fired.tobytes(), digest_size=8).hexdigest()


def _drive(
    neuron: SteppedNeuron, inputs: tuple[float, float], noise: float, steps: int, neurons: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard normal draws of the noise, and the spikes, as ``(steps, neurons)``."""
    steady = torch.linspace(*inputs, neurons, dtype=torch.float32, device="cpu")
    draws = torch.randn(steps, 1, neurons, dtype=torch.float32, device="cpu")
    fired, state = torch.zeros_like(draws), None
    for step, draw in enumerate(draws):
        spikes, state = neuron.step(steady + noise * draw, state)
        fired[step] = spikes > 0
    return draws[:, 0].numpy(), fired[:, 0].numpy()
