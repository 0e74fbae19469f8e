"""Modules for the NIR nodes that have no spiking layer. All take ``(time, batch, *)``."""

import torch
from torch import Tensor, nn

from torchsal.neuron import AlphaPSP, ExpPSP, RectPSP

#: In seconds. It is the step that snnTorch assumes.
DEFAULT_DT = 1e-4
#: The PSPs that a read-out's metadata can name.
PSPS = {kind.__name__: kind for kind in (RectPSP, ExpPSP, AlphaPSP)}


class EachStep(nn.Module):
    """Apply a module to every step of a sequence, as pooling between spiking layers needs.

    Args:
        module: A module that takes ``(batch, *)``.

    Example:
        >>> EachStep(nn.AvgPool2d(2))(torch.ones(5, 1, 3, 8, 8)).shape
        torch.Size([5, 1, 3, 4, 4])
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, sequence: Tensor) -> Tensor:
        """Run the module once, on all steps as one batch.

        Args:
            sequence: ``(time, batch, *)``.

        Returns:
            Its outputs, with time and batch first.
        """
        return self.module(sequence.flatten(0, 1)).unflatten(0, sequence.shape[:2])


class Scale(nn.Module):
    """Multiply a sequence by fixed factors, which broadcast against one step."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, sequence: Tensor) -> Tensor:
        return sequence * self.factor


class LeakyIntegrator(nn.Module):
    """A membrane that never fires: v(t) = decay · v(t − 1) + gain · x(t) + (1 − decay) · rest.

    It starts from v = rest. The three constants broadcast against one step.
    """

    decay: Tensor
    gain: Tensor
    rest: Tensor

    def __init__(self, decay: Tensor, gain: Tensor, rest: Tensor) -> None:
        super().__init__()
        for name, values in ("decay", decay), ("gain", gain), ("rest", rest):
            self.register_buffer(name, values)

    def forward(self, sequence: Tensor) -> Tensor:
        v, course = self.rest, []
        for x in (self.gain * sequence + (1 - self.decay) * self.rest).unbind():
            course.append(v := self.decay * v + x)
        return torch.stack(course)
