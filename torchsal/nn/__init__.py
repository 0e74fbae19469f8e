"""Layers that compute with W and send errors back through B."""

from torchsal.nn.attention import ReciprocalMultiheadAttention
from torchsal.nn.auditing import audit
from torchsal.nn.base import ReciprocalLayer
from torchsal.nn.conversion import convert, revert
from torchsal.nn.layers import Reciprocal, ReciprocalConv1d, ReciprocalConv2d, ReciprocalConv3d
from torchsal.nn.spiking import GLM, PSPFilter, Readout, SpikeEncoder, SpikingConv2d, SpikingLinear

__all__ = [
    "GLM",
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
    "revert",
]
