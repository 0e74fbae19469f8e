"""One recurrent population with the rectangular PSP, whose joint states are samples."""

from typing import NamedTuple

import numpy as np
import torch

from torchsal.engine.backend import load_backend
from torchsal.engine.populations.network import Network, Timing

#: In a recording, a neuron is off (0), on, or on its spike's step.
ON, SPIKE = 1, 2


class Tally(NamedTuple):
    """Sums over the measured steps. A pair of spikes at the lag d < τ has the overlap τ − d."""

    spikes: np.ndarray  # (n,)
    overlap: np.ndarray  # (n, n) of all pairs, a spike with itself included
    timing: np.ndarray  # (n, n) the overlap of post-then-pre pairs less that of pre-then-post ones
    dwell: np.ndarray  # the steps spent in each state

    def coactivity(self, steps: int) -> np.ndarray:
        """C, which is ⟨z_i z_j⟩, with ⟨z_i⟩ on the diagonal."""
        return self.overlap / steps

    def g(self, steps: int, tau_ref: int) -> np.ndarray:
        """G under the triangular window of width τ."""
        return self.timing / (tau_ref * steps)


class Sampling(NamedTuple):
    """One run of a sampling network. A backend changes ``ages`` and ``recording`` in place."""

    weight: np.ndarray  # (post, pre)
    bias: np.ndarray  # (n,) an infinite one holds its neuron on or off
    tau_ref: int
    ages: np.ndarray  # (n,) the steps since each neuron's last spike, from 1 to τ
    steps: int
    seed: int
    settle: int = 0  # the steps that come first, and are not measured
    listed: np.ndarray | None = None  # whose joint states are counted, from the lowest bit up
    recording: np.ndarray | None = None  # (steps, n) zeros, to be filled with ON and SPIKE
    timing: Timing | None = None  # on a substrate whose neurons or synapses differ in that

    @property
    def places(self) -> np.ndarray:
        """What each neuron adds to the index of a joint state when it is on."""
        places = np.zeros(len(self.bias), np.int64)
        if self.listed is not None:
            places[self.listed] = 1 << np.arange(len(self.listed))
        return places

    @property
    def network(self) -> Network:
        """The same neurons for ``simulate``, as one population that reaches itself."""
        synapses = {(0, 0): torch.from_numpy(self.weight)[None]}
        bias = torch.from_numpy(self.bias)[None]
        return Network([bias], synapses, self.tau_ref, timing=self.timing)


def sample(job: Sampling, backend: str | None) -> Tally:
    """Run a sampling network on the CPU in float64, and sum up its measured steps."""
    if job.timing:  # The kernel needs even timing, but the reference can run on any ``simulate``.
        on_cpu = "torch" if backend == "triton" else backend
        return load_backend("sampling", "torch").sample(job, on_cpu)
    return load_backend("sampling", backend).sample(job)
