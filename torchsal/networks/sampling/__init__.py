"""Spiking sampling networks, and how they learn."""

from torchsal.networks.sampling.network import SamplingNetwork
from torchsal.networks.sampling.states import kl_divergence
from torchsal.networks.sampling.wake_sleep import WakeSleep

__all__ = ["SamplingNetwork", "WakeSleep", "kl_divergence"]
