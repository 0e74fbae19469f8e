"""Layers as simulated chips. Each holds W and the substrate's factors, which rules do not see."""

from torchsal.hardware.simulated.chain import SimulatedChain
from torchsal.hardware.simulated.chip import SimulatedChip
from torchsal.hardware.simulated.common import SimulationSettings
from torchsal.hardware.simulated.tiles import SimulatedTiles

__all__ = ["SimulatedChain", "SimulatedChip", "SimulatedTiles", "SimulationSettings"]
