"""Run a sampling network, on ideal hardware or with a substrate's mismatch."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchsal.engine import Network, simulate
from torchsal.engine.backend import load_backend
from torchsal.engine.jobs.sampling import Sampling, Tally, as_network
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
    network = mismatch.realise(as_network(weight, bias, tau_ref))
    return network.weights[_ALL][0].numpy(), network.biases[0][0].numpy(), network


def sensed(mismatch: NetworkMismatch | None, tally: Tally, factors: Tensor | None) -> Tally:
    """Return a tally as the sensors report it, divided by their measured ``factors`` if given.

    Two spikes on one step count half for each order.
    """
    if not mismatch or not mismatch.substrate.sensor:
        return tally
    terms = torch.from_numpy(np.stack([tally.overlap + tally.timing, tally.overlap - tally.timing]))
    readings = mismatch.sense(_ALL, terms[:, None, None])[:, 0, 0]
    acausal, causal = (readings if factors is None else readings / factors).numpy()
    overlap = (acausal + causal) / 2
    np.fill_diagonal(overlap, tally.overlap.diagonal())  # A neuron knows its own rate.
    return tally._replace(overlap=overlap, timing=(acausal - causal) / 2)


def sample(job: Sampling, mismatch: NetworkMismatch | None, backend: str | None) -> Tally:
    """Run a network whose weights and biases are the numbers that a substrate stores, if any."""
    if mismatch:
        weight, bias, network = realised(mismatch, job.weight, job.bias, job.tau_ref)
        job = job._replace(weight=weight, bias=bias)
        if network.timing:
            return _sample_unevenly(job, network, backend)
    return load_backend(backend).sample(job)


def _sample_unevenly(job: Sampling, network: Network, backend: str | None) -> Tally:
    """Run a network whose neurons or synapses differ in their timing.

    A backend's ``sample`` cannot, so the general engine records the spikes block by block, and the
    states are read from those.
    """
    network = dataclasses.replace(network, biases=[network.biases[0].clip(-_HELD, _HELD)])
    tau_ref, ages, tally = job.tau_ref, job.ages, job.new_tally()
    block = max(_NEURON_STEPS_PER_BLOCK // len(job.bias), 1)
    past = np.arange(network.memory, 0, -1)[:, None]
    state = torch.from_numpy((past == ages) & (ages < tau_ref))[None, None]
    now = -job.settle
    while now < job.steps:
        length = min(block, -now if now < 0 else job.steps - now)
        activity = simulate(
            network,
            length,
            pairs=[_ALL],
            window=TriangularWindow(),
            state=state,
            record=True,
            seed=derive_seed(job.seed, now),
            backend=backend,
        )
        assert activity.spikes is not None
        fired = activity.spikes[:, 0, 0]
        counts = torch.cat([state[0, 0, -tau_ref:], fired]).cumsum(0)
        on = (counts[tau_ref:] > counts[:-tau_ref]).numpy() | np.isposinf(job.bias)
        if now >= 0:
            z = torch.from_numpy(on).float()
            tally.overlap[:] += (z.T @ z).numpy()
            tally.timing[:] += tau_ref * length * activity.g[_ALL][0, 0].numpy()
            job.note_states(tally, now, fired.numpy(), on)
        state, now = activity.state, now + length
    ages[:] = np.where(state[0, 0].numpy(), past, tau_ref).min(0).clip(max=tau_ref)
    return tally
