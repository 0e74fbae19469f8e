"""The spiking layers' whole sequences, each way in one pass. The layers' own steps define them."""

from torchsal.engine.fast.sequences.filters import filtered
from torchsal.engine.fast.sequences.glm import glm_backward, glm_forward
from torchsal.engine.fast.sequences.gradients import spike_gradient
from torchsal.engine.fast.sequences.lif import lif_backward, lif_forward

__all__ = [
    "filtered",
    "glm_backward",
    "glm_forward",
    "lif_backward",
    "lif_forward",
    "spike_gradient",
]
