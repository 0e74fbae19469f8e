"""Differentiable spiking layers. Time comes first, and no module keeps a state between calls."""

from torchsal.neuron.lif import spike
from torchsal.nn.spiking.coding import Readout, SpikeEncoder
from torchsal.nn.spiking.filter import PSPFilter
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.layers import SpikingConv2d, SpikingLinear
from torchsal.nn.spiking.lif import LIF
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.operations import count_operations

__all__ = [
    "GLM",
    "LIF",
    "Neuron",
    "PSPFilter",
    "Readout",
    "SpikeEncoder",
    "SpikingConv2d",
    "SpikingLinear",
    "count_operations",
    "spike",
]
