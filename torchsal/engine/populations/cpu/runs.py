"""The replicas of a plan as arrays, for the general kernel and for that of ``tiles``.

A kernel pads its populations, so it has room for more neurons than the plan has. ``real`` maps the
plan's neurons to their places in that room.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchsal.engine.kernels import inlined
from torchsal.engine.kernels.rows import aligned_zeros
from torchsal.engine.kernels.simd import pointer
from torchsal.engine.populations.network import Activity, Pair, Plan


class Runs(NamedTuple):
    """What to run, and where the results go. A run is one replica of one network."""

    seed: np.uint64
    replicas: int
    warmup: int
    steps: np.ndarray  # (batch,)
    history: np.ndarray  # (runs, past, room) read at the start, written at the end
    sums: np.ndarray  # the pair counts, in the kernel's own layout
    counts: np.ndarray  # (runs, room)
    real: np.ndarray  # (neurons,)
    recording: np.ndarray  # (steps or 0, runs, neurons)

    @classmethod
    def of(cls, plan: Plan, real: np.ndarray, room: int, sums: np.ndarray) -> Self:
        """Allocate the arrays, and fill in the plan's history."""
        batch, replicas, past, neurons = plan.history.shape
        count = batch * replicas
        history = aligned_zeros((count, past, room), np.uint8)
        history[:, :, real] = plan.history.cpu().flatten(0, 1).numpy()
        return cls(
            seed=np.uint64(plan.seed),
            replicas=replicas,
            warmup=plan.warmup,
            steps=plan.steps.numpy(),
            history=history,
            sums=sums,
            counts=aligned_zeros((count, room), np.int64),
            real=real,
            recording=np.zeros((int(plan.steps.max()) * plan.record, count, neurons), np.uint8),
        )

    @property
    def measured(self) -> np.ndarray:
        """Each network's steps over all of its replicas. It is at least 1, to divide by."""
        return np.maximum(self.steps * self.replicas, 1)

    def activity(self, plan: Plan, g: dict[Pair, torch.Tensor]) -> Activity:
        """Return the results without the padding, on the plan's device."""
        (batch, replicas, _, neurons), device = plan.history.shape, plan.network.device
        counts = self.counts[:, self.real].reshape(batch, replicas, neurons).sum(1)
        state = torch.from_numpy(self.history[:, :, self.real].view(np.bool_))
        spikes = torch.from_numpy(self.recording.view(np.bool_)).unflatten(1, (batch, replicas))
        return Activity(
            g=g,
            rates=torch.from_numpy(counts / self.measured[:, None]).float().to(device),
            state=state.unflatten(0, (batch, replicas)).to(device),
            spikes=spikes.to(device) if plan.record else None,
        )


@inlined
def record(runs: Runs, run: int, t: int, spikes: Any) -> None:
    """Copy a step's spikes to the recording, if there is one."""
    steps, count, neurons = runs.recording.shape
    for i in range(neurons if steps else 0):
        pointer(runs.recording, (t * count + run) * neurons)[i] = spikes[pointer(runs.real, 0)[i]]
