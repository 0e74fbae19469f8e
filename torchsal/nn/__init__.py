"""Layers that compute with W and send errors back through B."""

from torchsal.nn.conversion import placing as placing  # registers Substrate.apply
from torchsal.nn.conversion.auditing import audit
from torchsal.nn.conversion.converting import convert, revert
from torchsal.nn.layers.attention import ReciprocalMultiheadAttention
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.linear import (
    Reciprocal,
    ReciprocalConv1d,
    ReciprocalConv2d,
    ReciprocalConv3d,
)
from torchsal.nn.spiking import (
    GLM,
    LIF,
    Neuron,
    PSPFilter,
    Readout,
    SpikeEncoder,
    SpikingConv2d,
    SpikingLinear,
    count_operations,
    spike,
)

__all__ = [
    "GLM",
    "LIF",
    "Neuron",
    "PSPFilter",
    "Readout",
    "Reciprocal",
    "ReciprocalConv1d",
    "ReciprocalConv2d",
    "ReciprocalConv3d",
    "ReciprocalLayer",
    "ReciprocalMultiheadAttention",
    "SpikeEncoder",
    "SpikingConv2d",
    "SpikingLinear",
    "audit",
    "convert",
    "count_operations",
    "revert",
    "spike",
]
