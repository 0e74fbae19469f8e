"""Run a sampling network, on ideal hardware or with a substrate's mismatch."""

import dataclasses

import numpy as np
import torch

from torchsal.engine import Network, simulate
from torchsal.engine.backend import load_backend
from torchsal.engine.jobs.sampling import ON, SPIKE, Tally, state_places
from torchsal.hardware.network import NetworkMismatch
from torchsal.neuron import TriangularWindow
from torchsal.seeds import derive_seed

_NEURON_STEPS_PER_BLOCK = 2**20
# The general engine takes no infinite bias, so a clamped neuron gets this one.
_HELD = 1e4
# All neurons are one population, which reaches itself.
_ALL = 0, 0


def realised(
    mismatch: NetworkMismatch, weight: np.ndarray, bias: np.ndarray, tau_ref: int
) -> tuple[np.ndarray, np.ndarray, Network]:
    """Return the weights and biases that act on the substrate, and the engine's network of them."""
    stored = Network(
        [torch.from_numpy(bias)[None]], {_ALL: torch.from_numpy(weight)[None]}, tau_ref
    )
    network = mismatch.realise(stored)
    return network.weights[_ALL][0].numpy(), network.biases[0][0].numpy(), network


def sensed(mismatch: NetworkMismatch | None, tally: Tally) -> Tally:
    """Return a tally as the sensors report it. Two spikes on one step count half for each order."""
    if not mismatch or not mismatch.substrate.sensor:
        return tally
    terms = torch.from_numpy(np.stack([tally.overlap + tally.timing, tally.overlap - tally.timing]))
    acausal, causal = mismatch.sense(_ALL, terms[:, None, None])[:, 0, 0].numpy()
    overlap = (acausal + causal) / 2
    np.fill_diagonal(overlap, tally.overlap.diagonal())  # A neuron knows its own rate.
    return tally._replace(overlap=overlap, timing=(acausal - causal) / 2)


def sample(
    mismatch: NetworkMismatch | None,
    backend: str | None,
    weight: np.ndarray,
    bias: np.ndarray,
    tau_ref: int,
    ages: np.ndarray,
    steps: int,
    seed: int,
    *,
    settle: int = 0,
    listed: np.ndarray | None = None,
    recording: np.ndarray | None = None,
) -> Tally:
    """Run a network of stored numbers, with the arguments of a backend's ``sample``.

    That fast loop needs all neurons and synapses to have the same timing. Otherwise the general
    engine records the spikes block by block, and the states are read from those.
    """
    network = None
    if mismatch:
        weight, bias, network = realised(mismatch, weight, bias, tau_ref)
    if network is None or network.timing is None:
        return load_backend(backend).sample(
            weight,
            bias,
            tau_ref,
            ages,
            steps,
            seed,
            settle=settle,
            listed=listed,
            recording=recording,
        )

    n, network = (
        len(bias),
        dataclasses.replace(network, biases=[network.biases[0].clip(-_HELD, _HELD)]),
    )
    places, block = state_places(n, listed), max(_NEURON_STEPS_PER_BLOCK // n, 1)
    tally = Tally(np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros(places.sum() + 1))
    past = np.arange(network.memory, 0, -1)[:, None]
    state = torch.from_numpy((past == ages) & (ages < tau_ref))[None, None]
    now = -settle
    while now < steps:
        length = min(block, -now if now < 0 else steps - now)
        activity = simulate(
            network,
            length,
            pairs=[_ALL],
            window=TriangularWindow(),
            state=state,
            record=True,
            seed=derive_seed(seed, now),
            backend=backend,
        )
        assert activity.spikes is not None
        fired = activity.spikes[:, 0, 0]
        counts = torch.cat([state[0, 0, -tau_ref:], fired]).cumsum(0)
        on = (counts[tau_ref:] > counts[:-tau_ref]).numpy() | np.isposinf(bias)
        if now >= 0:
            z = torch.from_numpy(on).float()
            tally.spikes[:] += fired.sum(0).numpy()
            tally.overlap[:] += (z.T @ z).numpy()
            tally.timing[:] += tau_ref * length * activity.g[_ALL][0, 0].numpy()
            np.add.at(tally.dwell, on @ places, 1)
            if recording is not None:
                recording[now : now + length] = np.where(fired.numpy(), SPIKE, ON * on)
        state, now = activity.state, now + length
    ages[:] = np.where(state[0, 0].numpy(), past, tau_ref).min(0).clip(max=tau_ref)
    return tally
