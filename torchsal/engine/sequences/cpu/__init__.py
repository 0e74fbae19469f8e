"""``sequences`` in float32 kernels. The operators in the folder above document the functions."""

from torchsal.engine.sequences.cpu.glm import filtered, fire, glm_backward, glm_forward
from torchsal.engine.sequences.cpu.lif import lif_backward, lif_forward
from torchsal.engine.sequences.cpu.strips import spike_gradient
