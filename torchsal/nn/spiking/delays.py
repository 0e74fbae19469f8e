"""Delays that each synapse learns."""

import torch
from torch import Tensor, nn


class Delays(nn.Module):
    """A learned delay for each synapse, in the parameter ``steps``.

    In training, a delay between two whole steps shares the weight between them. In evaluation it
    is rounded.

    Args:
        weight: The synapses' weight, which gives the shape, device and dtype.
        longest: The longest delay, in steps. The delays start out uniform between 0 and this.
    """

    holds_no_weights = True

    def __init__(self, weight: Tensor, longest: int) -> None:
        super().__init__()
        self.longest = longest
        self.steps = nn.Parameter(torch.empty_like(weight.detach()).uniform_(0, longest))

    def forward(self) -> Tensor:
        """Return the delays that act, in steps, clamped between 0 and ``longest``."""
        held = self.steps.detach().clamp(0, self.longest)
        # A delay at a bound keeps its gradient, so that it can leave again.
        return held + (self.steps - self.steps.detach()) if self.training else held.round()

    def extra_repr(self) -> str:
        """Return the settings that ``print`` shows."""
        return f"longest={self.longest}"


def shares_of(delays: Tensor, longest: int) -> list[Tensor]:
    """Split each weight between the two whole delays next to its own.

    Args:
        delays: Each synapse's delay, in steps.
        longest: The longest possible delay.

    Returns:
        For each whole delay from 0 to ``longest``, the share of each weight that has it.
    """
    lower = delays.detach().floor().clamp(max=longest - 1)
    above = delays - lower
    return [(lower == d) * (1 - above) + (lower == d - 1) * above for d in range(longest + 1)]
