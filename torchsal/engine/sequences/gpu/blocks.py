"""Blocks of neurons that each run through time, and the products of a recurrent layer.

A program keeps its block's state in float32 registers. It loads several steps before it stores any,
because a load cannot be moved ahead of a store, and would wait for memory once on every step.

A recurrent step needs the spikes of all blocks. So it is two launches: torch's matrix product, and
a kernel for that one step.

The kernels loop with ``while``, since Triton 3.6 cannot interpret a ``range`` under a recent NumPy.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchsal.engine.gpu import launch
from torchsal.engine.gpu.masks import as_mask

_BLOCK = 256


def launch_blocks(kernel: Any, width: int, *args: Any, **constants: Any) -> None:
    """Launch a program for each block. ``width`` follows ``args`` in the kernel's arguments."""
    # Two neurons for each thread leave room in the registers for several steps of their state. But
    # Triton loads them as a pair only if the width is a multiple of 16. Else a thread takes one.
    warps = 8 if width % 16 else 4
    # Without fused multiply-adds, each kernel rounds as torch does. A replay could otherwise fire
    # where the forward pass did not.
    options = {"block": _BLOCK, "num_warps": warps, "enable_fp_fusion": False}
    launch(kernel, -(-width // _BLOCK), *args, width, **constants, **options)


def send(out: Tensor, sent: Tensor, matrix: Tensor) -> None:
    """``out`` = ``sent`` · ``matrix`` for each sample. Autocast leaves such a product alone."""
    torch.mm(sent, matrix, out=out)


def spike_gradient(errors: Tensor, spikes: Tensor) -> Tensor:
    """Compute errorsᵀ · spikes, for errors ``(rows, out)`` and spikes ``(rows, in)``."""
    gradient = errors.new_empty(errors.shape[1], spikes.shape[1])
    send(gradient, errors.T, spikes)
    return gradient


@triton.jit
def own_neurons(width, block: tl.constexpr):
    """Return this program's neurons, which of them exist, and the width. Indices have 64 bits."""
    at = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    return at, at < width, tl.cast(width, tl.int64)


@triton.jit
def load_rows(pointers, stride, exists, present, count: tl.constexpr):
    """Load a tuple of ``count`` rows in float32. All but the first ``present`` are zeros."""
    rows = ()
    for k in tl.static_range(count):
        row = tl.load(pointers + k * stride, exists & as_mask(k < present), 0.0)
        rows += (row.to(tl.float32),)  # type: ignore[assignment]
    return rows


@triton.jit
def store_rows(pointers, stride, exists, rows, count: tl.constexpr):
    for k in tl.static_range(count):
        tl.store(pointers + k * stride, rows[k], exists)
