"""Networks that learn by local rules, on the engine's neuron."""

from torchsal.networks.boltzmann import BoltzmannMachine
from torchsal.networks.microcircuit import Microcircuit
from torchsal.networks.sampling import SamplingNetwork, WakeSleep, kl_divergence

__all__ = ["BoltzmannMachine", "Microcircuit", "SamplingNetwork", "WakeSleep", "kl_divergence"]
