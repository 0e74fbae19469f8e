"""One recurrent population with the rectangular PSP, whose joint states are samples."""

from typing import NamedTuple

import numpy as np
import torch

from torchsal.engine.jobs.populations import Network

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

    @property
    def places(self) -> np.ndarray:
        """What each neuron adds to the index of a joint state when it is on."""
        places = np.zeros(len(self.bias), np.int64)
        if self.listed is not None:
            places[self.listed] = 1 << np.arange(len(self.listed))
        return places

    def new_tally(self) -> Tally:
        """Return a tally of zeros for this run."""
        n, states = len(self.bias), self.places.sum() + 1
        return Tally(np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros(states))

    def note_states(self, tally: Tally, start: int, fired: np.ndarray, on: np.ndarray) -> None:
        """Count and record the spikes and states, both ``(steps, n)``, from step ``start`` on."""
        tally.spikes[:] += fired.sum(0)
        np.add.at(tally.dwell, on @ self.places, 1)
        if self.recording is not None:
            self.recording[start : start + len(on)] = np.where(fired, SPIKE, ON * on)


def as_network(weight: np.ndarray, bias: np.ndarray, tau_ref: int) -> Network:
    """Describe a sampling network to the general engine, as one population that reaches itself."""
    synapses = {(0, 0): torch.from_numpy(weight)[None]}
    return Network([torch.from_numpy(bias)[None]], synapses, tau_ref)
