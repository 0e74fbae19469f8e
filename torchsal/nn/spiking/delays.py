"""Delays that each synapse learns."""

import torch
from torch import Tensor, nn


class Delays(nn.Module):
    """``steps`` has a delay for each weight. It acts as if it were held between 0 and ``longest``.

    In training, a delay between two whole steps shares the weight between them. In evaluation it
    is rounded.
    """

    holds_no_weights = True

    def __init__(self, weight: Tensor, longest: int) -> None:
        super().__init__()
        self.longest = longest
        self.steps = nn.Parameter(torch.empty_like(weight.detach()).uniform_(0, longest))

    def forward(self) -> Tensor:
        held = self.steps.detach().clamp(0, self.longest)
        # A delay at a bound keeps its gradient, so that it can leave again.
        return held + (self.steps - self.steps.detach()) if self.training else held.round()

    def extra_repr(self) -> str:
        return f"longest={self.longest}"


def shares_of(delays: Tensor, longest: int) -> list[Tensor]:
    """For each whole delay from 0 up, the share of each weight that has it."""
    lower = delays.detach().floor().clamp(max=longest - 1)
    above = delays - lower
    return [(lower == d) * (1 - above) + (lower == d - 1) * above for d in range(longest + 1)]
