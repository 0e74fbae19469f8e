"""Kernels that run a spiking layer's whole sequence in one pass, forward or backward.

Each computes what repeated calls of the layer's ``step`` would. A sequence is ``(steps, width)``,
where the width covers all neurons of all samples. In a backward pass, ``of_x`` names the gradient
of the loss with respect to x.
"""

from torchsal.engine.fast.sequences.filters import filtered
from torchsal.engine.fast.sequences.glm import glm_backward, glm_forward
from torchsal.engine.fast.sequences.gradients import spike_gradient
from torchsal.engine.fast.sequences.lif import lif_backward, lif_forward
