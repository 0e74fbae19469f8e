"""Counter-based noise for Triton kernels. No draw depends on another, or on the grid.

A kernel makes a key from its seed and counters, such as the step, with one :func:`hash_counter` for
each. That is costly, but one key serves a whole block: :func:`uniform` draws from it for each
neuron in about ten instructions.
"""

import triton
import triton.language as tl


@triton.jit
def hash_counter(key, counter):
    """The SplitMix64 output (Steele, Lea and Flood, 2014) at ``counter`` in the stream ``key``."""
    z = (
        tl.cast(key, tl.uint64)
        + (tl.cast(counter, tl.int64) + 1).to(tl.uint64) * 0x9E3779B97F4A7C15
    )
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


@triton.jit
def uniform(key, places):
    """Draw a float32 from the open interval (0, 1) for each of ``places``, which count modulo 2³².

    One half of the key shifts the places, and the other enters after they have been mixed. So two
    keys give unrelated draws even where their shifted places overlap.
    """
    x = places.to(tl.uint32) * 0x9E3779B9 + key.to(tl.uint32)
    x = (x ^ (x >> 16)) * 0x7FEB352D + (key >> 32).to(tl.uint32)
    x = (x ^ (x >> 15)) * 0x846CA68B
    # The top 23 bits become the fraction of a number in [1, 2), which is faster than a conversion.
    return ((x >> 9) | 0x3F800000).to(tl.float32, bitcast=True) - (1 - 2.0**-24)
