"""How real neurons and synapses differ from ideal ones."""

from torchsal.hardware.presets import PRESETS
from torchsal.hardware.substrate import Substrate

__all__ = ["PRESETS", "Substrate"]
