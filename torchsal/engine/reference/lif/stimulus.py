"""The drive of the lower population."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsal.engine.jobs.lif import Drive, driven_count


def stimulus(
    neurons: int, steps: int, drive: Drive, *, seed: int, receivers: int = 0
) -> Iterator[Tensor]:
    """Yield spike counts as (steps, neurons), a block at a time."""
    generator = torch.Generator().manual_seed(seed)
    tails = torch.tensor(drive.tails, dtype=torch.float64, device="cpu")
    for start in range(0, steps, drive.block):
        length = min(drive.block, steps - start)
        is_on = torch.randperm(neurons, generator=generator, device="cpu") < driven_count(neurons)
        draws = tails.new_empty(length, neurons, 1).uniform_(generator=generator)
        yield ((draws < tails).sum(2) * is_on).double()
