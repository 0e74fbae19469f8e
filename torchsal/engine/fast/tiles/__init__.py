"""A faster version of ``populations`` for the tiles of calibrated SAL.

A tile is a block of at most 128 × 64 synapses, cut from a layer and simulated as two populations
that excite each other. The larger population is called the long side, and the other the short.

With τ = 2, and a PSP and a window of one step, a network's only memory is which neurons have just
fired. Those spikes fit in three 64-bit masks, and each potential fits in 16 bits, so a vector
holds twice as many neurons as in the general kernel.
"""

from torchsal.engine.fast.tiles.job import run_tiles, tiles_of

__all__ = ["run_tiles", "tiles_of"]
