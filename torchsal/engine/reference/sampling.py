"""A sampling network: one recurrent population, with the counts that wake-sleep learning needs."""

import numpy as np
import torch

from torchsal.engine.jobs.sampling import Sampling, Tally, as_network
from torchsal.engine.reference import pairs
from torchsal.engine.reference.populations import EvenNeurons
from torchsal.neuron import RectPSP, TriangularWindow

_BLOCK = 1024


def sample(job: Sampling) -> Tally:
    tau_ref, tally = job.tau_ref, job.new_tally()
    network = as_network(job.weight, job.bias, tau_ref)
    generator = torch.Generator().manual_seed(job.seed)
    psp = RectPSP().values(tau_ref).tolist()
    overlaps = (tau_ref * TriangularWindow().values(tau_ref)).tolist()

    past = np.arange(tau_ref, 0, -1)[:, None]
    history = torch.from_numpy(past == job.ages).double()[:, None, None]
    neurons = EvenNeurons(network, history)
    history = neurons.extend(history, job.settle, generator)[-tau_ref:]
    for start in range(0, job.steps, _BLOCK):
        length = min(_BLOCK, job.steps - start)
        train = neurons.extend(history, length, generator)
        history, train = train[-tau_ref:], train[:, 0, 0]
        spikes, traces = train[tau_ref:], pairs.traces_of(train, overlaps, length)
        ordered, same_step = spikes.T @ traces, tau_ref * spikes.T @ spikes
        tally.overlap[:] += (ordered + ordered.T + same_step).numpy()
        tally.timing[:] += pairs.balance(*[spikes[None], traces[None]] * 2)[0].numpy()

        fired = spikes.bool().numpy()
        on = fired | pairs.traces_of(train, psp, length).bool().numpy()
        job.note_states(tally, start, fired, on)
    job.ages[:] = np.where(history[:, 0, 0].numpy(), past, tau_ref).min(0)
    return tally
