"""The gradient of weights whose inputs are spikes: each spike adds its step's errors."""

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.firing import LANES
from torchsal.engine.fast.helpers.compiled import kernel, run_briefly
from torchsal.engine.fast.helpers.rows import padded
from torchsal.engine.fast.helpers.simd import aligned_zeros, bits, lowest_bit, pointer, store
from torchsal.engine.fast.sequences.recurrence import add_spikes
from torchsal.engine.fast.sequences.strips import floats, read

# The errors of this many steps and samples stay in cache while all senders use them.
_BLOCK = 128


def spike_gradient(errors: Tensor, spikes: Tensor) -> Tensor:
    """Compute errorsᵀ · spikes, for errors ``(rows, out)`` and binary spikes ``(rows, in)``."""
    (_, outputs), (_, inputs) = errors.shape, spikes.shape
    sums = aligned_zeros((inputs, padded(outputs)), np.float32)
    arrays = floats(errors), floats(spikes)

    def work(first: int, end: int) -> None:
        block = aligned_zeros((_BLOCK, sums.shape[1] + LANES), np.float32)
        _gather(*arrays, block, np.empty((LANES, _BLOCK + 1), np.int32), sums, first, end)

    # Each share copies all the errors, so there is only one for each thread.
    run_briefly(work, -(-inputs // LANES), spikes.numel() * outputs // 128, shares=1)
    return torch.from_numpy(sums)[:, :outputs].T.to(errors.device, errors.dtype).contiguous()


@kernel
def _gather(
    errors: np.ndarray,
    spikes: np.ndarray,
    block: np.ndarray,
    lists: np.ndarray,
    sums: np.ndarray,
    first_group: int,
    end_group: int,
) -> None:
    """Add each sender's errors to its row of ``sums``, for groups of ``LANES`` senders.

    The rows are taken a block at a time. The block's errors are copied into padded memory. For each
    group, ``lists`` then gets a row for each sender: a count, followed by the rows of the block on
    which it fired. Those rows of errors are summed in registers.
    """
    (rows, outputs), inputs, stride = errors.shape, spikes.shape[1], block.shape[1]
    for start in range(0, rows, _BLOCK):
        length = min(_BLOCK, rows - start)
        for row in range(length):
            given = pointer(errors, (start + row) * outputs)
            for i in range(0, outputs, LANES):
                store(pointer(block, row * stride), i, read(given, i, outputs, outputs))
        for first in range(first_group * LANES, end_group * LANES, LANES):
            for lane in range(LANES):
                lists[lane, 0] = 0
            for row in range(length):
                senders = pointer(spikes, (start + row) * inputs)
                mask = bits(read(senders, first, inputs, LANES) > 0.0)
                while mask:
                    own, mask = pointer(lists, lowest_bit(mask) * (_BLOCK + 1)), mask & (mask - 1)
                    own[0] += 1
                    own[own[0]] = row
            for lane in range(min(LANES, inputs - first)):
                own = pointer(lists, lane * (_BLOCK + 1))
                total = pointer(sums, (first + lane) * sums.shape[1])
                add_spikes(total, sums.shape[1], pointer(block, 0), stride, pointer(own, 1), own[0])
