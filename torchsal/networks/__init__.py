"""Networks that learn by local rules, on the engine's neuron."""

from torchsal.networks.boltzmann import BoltzmannMachine
from torchsal.networks.microcircuit import Microcircuit
from torchsal.networks.sampling import SamplingNetwork
from torchsal.networks.states import kl_divergence
from torchsal.networks.wake_sleep import WakeSleep

__all__ = ["BoltzmannMachine", "Microcircuit", "SamplingNetwork", "WakeSleep", "kl_divergence"]
