"""``sequences`` in Triton kernels. The operators in the folder above document the functions."""

from torchsal.engine.sequences.gpu.blocks import spike_gradient
from torchsal.engine.sequences.gpu.glm import filtered, fire, glm_backward, glm_forward
from torchsal.engine.sequences.gpu.lif import lif_backward, lif_forward
