"""A sampling network: one recurrent population, with the counts that wake-sleep learning needs."""

import numpy as np
import torch

from torchsal.engine.jobs.populations import Network
from torchsal.engine.jobs.sampling import ON, SPIKE, Tally, state_places
from torchsal.engine.reference import pairs
from torchsal.engine.reference.populations import EvenNeurons
from torchsal.neuron import RectPSP, TriangularWindow

_BLOCK = 1024


def sample(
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
    n, generator = len(bias), torch.Generator().manual_seed(seed)
    synapses = {(0, 0): torch.from_numpy(weight)[None]}
    network = Network([torch.from_numpy(bias)[None]], synapses, tau_ref)
    psp = RectPSP().values(tau_ref).tolist()
    overlaps = (tau_ref * TriangularWindow().values(tau_ref)).tolist()
    places = state_places(n, listed)
    tally = Tally(np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros(places.sum() + 1))

    past = np.arange(tau_ref, 0, -1)[:, None]
    history = torch.from_numpy(past == ages).double()[:, None, None]
    neurons = EvenNeurons(network, history)
    history = neurons.extend(history, settle, generator)[-tau_ref:]
    for start in range(0, steps, _BLOCK):
        length = min(_BLOCK, steps - start)
        train = neurons.extend(history, length, generator)
        history, train = train[-tau_ref:], train[:, 0, 0]
        spikes, traces = train[tau_ref:], pairs.traces_of(train, overlaps, length)
        ordered, same_step = spikes.T @ traces, tau_ref * spikes.T @ spikes
        tally.overlap[:] += (ordered + ordered.T + same_step).numpy()
        tally.timing[:] += pairs.balance(*[spikes[None], traces[None]] * 2)[0].numpy()

        fired = spikes.bool().numpy()
        on = fired | pairs.traces_of(train, psp, length).bool().numpy()
        tally.spikes[:] += fired.sum(0)
        np.add.at(tally.dwell, on @ places, 1)
        if recording is not None:
            recording[start : start + length] = np.where(fired, SPIKE, ON * on)
    ages[:] = np.where(history[:, 0, 0].numpy(), past, tau_ref).min(0)
    return tally
