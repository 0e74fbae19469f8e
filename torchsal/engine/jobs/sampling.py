"""One recurrent population with the rectangular PSP, whose joint states are samples."""

from typing import NamedTuple

import numpy as np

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


def state_places(n: int, listed: np.ndarray | None) -> np.ndarray:
    """What each neuron adds to the index of a joint state when it is on."""
    places = np.zeros(n, np.int64)
    if listed is not None:
        places[listed] = 1 << np.arange(len(listed))
    return places
