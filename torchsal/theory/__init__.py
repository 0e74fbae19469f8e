"""Two reciprocally connected neurons, solved exactly.

W₁₂ runs from neuron 2 to neuron 1 and the lag is t₁ − t₂, so positive lags are causal for W₁₂.
Only the PSP of each neuron's last spike acts. That loses nothing with the rectangular PSP.
"""

from torchsal.theory.plasticity import attractor, drift, mean_deviation, phase_plane
from torchsal.theory.timing import integrated_deviation, stdd

__all__ = ["attractor", "drift", "integrated_deviation", "mean_deviation", "phase_plane", "stdd"]
