"""Layers as simulated chips. Each holds W and the substrate's factors, which rules do not see."""

from torchsal.hardware.simulated.chain import SimulatedChain as SimulatedChain
from torchsal.hardware.simulated.chip import SimulatedChip as SimulatedChip
from torchsal.hardware.simulated.common import SimulationSettings as SimulationSettings
from torchsal.hardware.simulated.muted import MutedChip as MutedChip
from torchsal.hardware.simulated.tiles import SimulatedTiles as SimulatedTiles
