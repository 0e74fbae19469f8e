"""What NIR has and the spiking layers lack. All take and return ``(time, batch, *)``."""

import torch
from torch import Tensor, nn

#: In seconds. It is the step that snnTorch assumes.
DEFAULT_DT = 1e-4


class EachStep(nn.Module):
    """Applies a module for ``(batch, *)`` to every step."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, sequence: Tensor) -> Tensor:
        return self.module(sequence.flatten(0, 1)).unflatten(0, sequence.shape[:2])


class Scale(nn.Module):
    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, sequence: Tensor) -> Tensor:
        return sequence * self.factor


class LeakyIntegrator(nn.Module):
    """v(t) = decay · v(t − 1) + gain · x(t) + (1 − decay) · rest, from v = 0."""

    decay: Tensor
    gain: Tensor
    rest: Tensor

    def __init__(self, decay: Tensor, gain: Tensor, rest: Tensor) -> None:
        super().__init__()
        for name, values in ("decay", decay), ("gain", gain), ("rest", rest):
            self.register_buffer(name, values)

    def forward(self, sequence: Tensor) -> Tensor:
        v, course = torch.zeros_like(sequence[0]), []
        for x in (self.gain * sequence + (1 - self.decay) * self.rest).unbind():
            course.append(v := self.decay * v + x)
        return torch.stack(course)
