"""Delays that each synapse learns."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchsal.nn.spiking.ranges import Range

#: A layer takes one product for each possible delay, so a longer one would run for hours.
LONGEST_DELAY = 100_000


class Delays(nn.Module):
    """A learned delay for each synapse, in the parameter ``steps``.

    In training, a delay between two whole steps shares the weight between them. In evaluation it
    is rounded. Each step of an optimizer leaves it between 0 and ``longest``.

    Args:
        weight: The synapses' weight, which gives the shape, device and dtype.
        longest: The longest delay, in steps. The delays start out uniform between 0 and this.
    """

    holds_no_weights = True

    def __init__(self, weight: Tensor, longest: int) -> None:
        super().__init__()
        self.longest = longest
        self.steps = nn.Parameter(torch.empty_like(weight.detach()).uniform_(0, longest))
        Range(0, longest).guard(self.steps)

    def forward(self) -> Tensor:
        """Return the delays that act, in steps, clamped between 0 and ``longest``."""
        delays = Range(0, self.longest).acting(self.steps)
        return delays if self.training else delays.detach().round()

    def extra_repr(self) -> str:
        """Return the settings that ``print`` shows."""
        return f"longest={self.longest}"


def shares_of(delays: Tensor, longest: int) -> Iterator[Tensor]:
    """Split each weight between the two whole delays next to its own.

    Args:
        delays: Each synapse's delay, in steps.
        longest: The longest possible delay.

    Yields:
        For each whole delay from 0 to ``longest``, the share of each weight that has it.
    """
    lower = delays.detach().floor().clamp(max=longest - 1)
    above = delays - lower
    for d in range(longest + 1):
        yield (lower == d) * (1 - above) + (lower == d - 1) * above
