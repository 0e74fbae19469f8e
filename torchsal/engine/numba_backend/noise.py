"""Counter-based noise: each draw is a hash of (seed, replica, step, neuron).

No draw depends on another, so draws vectorise and threads cannot change them.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from torchsal.engine.compiled import inlined
from torchsal.engine.simd import aligned_zeros, convert, reinterpret, where

#: Neurons that are updated together.
LANES = 16
#: Kernels hold a potential u as log₂ of the odds against a spike, (ln τ − u) · BITS_PER_NAT.
BITS_PER_NAT = 1 / math.log(2)
NEVER_FIRES = 60.0

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Adding this float rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2**23


@lru_cache(maxsize=8)
def neuron_keys(neurons: int) -> np.ndarray:
    """Random and distinct, since two neurons with one key would draw the same noise."""
    keys = aligned_zeros(neurons, np.int32)
    keys[:] = np.random.default_rng(0).choice(2**32, neurons, replace=False) - 2**31
    return keys


@inlined
def hash_counter(key: Any, counter: int) -> Any:
    """The SplitMix64 output (Steele, Lea and Flood, 2014) at ``counter`` in the stream ``key``."""
    z = key + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(keys: Any, step_key: Any) -> Any:
    """Draw from (0, 1) in each lane. Both keys are hashes already, so two products mix enough."""
    x = (keys ^ step_key) * 0x7FEB352D
    x = ((x ^ (x >> 15)) + (step_key >> np.uint64(32))) * 0x846CA68B
    return convert(x >> 1, np.float32) * 2.0**-31 + 2.0**-32


@inlined
def exp2(x: Any) -> Any:
    """2^x in each lane, to a relative error of 4e-6, for x clipped to ±60."""
    x = where(x < 60.0, x, 60.0)
    x = where(x > -60.0, x, -60.0)
    shifted = x + _ROUNDER
    f = x - (shifted - _ROUNDER)
    power = (((f * 0.00957010 + 0.05591786) * f + 0.24024745) * f + 0.69312181) * f + 0.99999926
    exponent = reinterpret(shifted, np.int32) << 23
    return reinterpret(reinterpret(power, np.int32) + exponent, np.float32)


@inlined
def fires(odds: Any, draw: Any) -> Any:
    """True in each lane with probability 1 / (1 + odds). Every kernel's neuron fires by this."""
    return draw * odds + draw < 1.0


@inlined
def rested(rest: Any, spike: Any, tau_ref: int) -> Any:
    """Count down the steps for which each neuron cannot fire."""
    return where(spike, tau_ref - 1, where(rest > 0, rest - 1, 0))
