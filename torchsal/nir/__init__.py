"""Spiking networks to and from the Neuromorphic Intermediate Representation (NIR).

NIR's time is continuous and in seconds. One step here is ``dt`` seconds, by Euler's method, as in
snnTorch and Norse: a decay β in a step stands for the time constant dt / (1 − β).
"""

from torchsal.nir.exporting import export
from torchsal.nir.loading import load
from torchsal.nir.modules import EachStep

__all__ = ["EachStep", "export", "load"]
