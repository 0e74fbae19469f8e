"""The passes over the synapses that a phase of SAL makes before and after it simulates.

A value for each synapse is float32, as ``(tiles, rows, columns)``. One for each neuron is
``(tiles, columns + rows)``. A pass turns such values into others, or sums them for each neuron or
tile. What is done with those sums is left to the rule. In the order of a phase, a backend has::

    locate       finds the entry of the layers that each slot of a tile holds
    cut          takes the tiles out of the layers
    even_out     chooses a scale for each synapse
    summarise    finds how strong the scaled tiles are, and each neuron's input
    orient       makes the weights that are simulated
    halves       combines the G of two runs
    gap_sums     turns G into the gap W − B, and sums its signal and its noise
    square_sums  measures B
    join         puts the tiles back

``reference`` defines each of them. It also serves the CPU, where a batch is small.
"""

from collections.abc import Sequence
from typing import Any

import torch

from torchsal.engine.backend import backend_name, load_backend

#: The rows and the columns of a full tile.
SHORT, LONG = 64, 128
#: Stands in for 0 in a denominator.
TINY = 1e-30


def load_passes(backend: str | None, device: torch.device, shape: Sequence[int]) -> Any:
    """Return the module for tiles of this ``(rows, columns)``. The kernels take only full ones."""
    is_fused = backend_name(backend, device) == "triton" and tuple(shape) == (SHORT, LONG)
    return load_backend("synapses", "triton" if is_fused else "torch", device)
