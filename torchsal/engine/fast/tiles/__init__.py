"""``populations`` for the tiles of calibrated SAL, which is where that rule spends its time.

With τ = 2 and a PSP and window of one step, all that a network remembers is who has just fired.
For up to 128 and 64 neurons that is three words, and each potential fits in 16 bits.
"""

from torchsal.engine.fast.tiles.job import run_tiles, tiles_of

__all__ = ["run_tiles", "tiles_of"]
