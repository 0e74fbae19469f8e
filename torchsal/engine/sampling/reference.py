"""The definition of ``sampling``: record the spikes with ``simulate``, and read the states off."""

import dataclasses

import numpy as np
import torch

from torchsal.engine.populations import simulate
from torchsal.engine.sampling import ON, SPIKE, Sampling, Tally
from torchsal.neuron import TriangularWindow
from torchsal.seeds import derive_seed

_NEURON_STEPS_PER_BLOCK = 2**20
# simulate takes no infinite bias, so a clamped neuron gets this one.
_HELD = 1e4


def sample(job: Sampling, backend: str | None = "torch") -> Tally:
    n, tau, places = len(job.bias), job.tau_ref, job.places
    network = dataclasses.replace(job.network, biases=[job.network.biases[0].clip(-_HELD, _HELD)])
    tally = Tally(np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros(places.sum() + 1))
    past = np.arange(network.memory, 0, -1)[:, None]
    state = torch.from_numpy((past == job.ages) & (job.ages < tau))[None, None]
    now = -job.settle
    while now < job.steps:
        length = min(max(_NEURON_STEPS_PER_BLOCK // n, 1), -now if now < 0 else job.steps - now)
        activity = simulate(
            network,
            length,
            pairs=[(0, 0)],
            window=TriangularWindow(),
            state=state,
            record=True,
            apart=True,
            seed=derive_seed(job.seed, now),
            backend=backend,
        )
        assert activity.spikes is not None
        if now >= 0:
            fired = activity.spikes[:, 0, 0]
            counts = torch.cat([state[0, 0, -tau:], fired]).cumsum(0)
            on = (counts[tau:] > counts[:-tau]) | torch.from_numpy(np.isposinf(job.bias))
            acausal, causal = tau * length * activity.g[0, 0][:, 0, 0]
            if job.timing:  # A neuron's states may run into each other, so pairs would overcount.
                overlap = on.float().T @ on.float()
            else:
                overlap = acausal + causal + tau * fired.double().T @ fired.double()
            tally.spikes[:] += fired.sum(0).numpy()
            tally.overlap[:] += overlap.numpy()
            tally.timing[:] += (acausal - causal).numpy()
            np.add.at(tally.dwell, on.numpy() @ places, 1)
            if job.recording is not None:
                job.recording[now : now + length] = torch.where(fired, SPIKE, ON * on).numpy()
        state, now = activity.state, now + length
    job.ages[:] = np.where(state[0, 0].numpy(), past, tau).min(0).clip(max=tau)
    return tally
