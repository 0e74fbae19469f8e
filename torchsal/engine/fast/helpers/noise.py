"""Counter-based noise: each draw is a hash of (seed, replica, step, neuron).

No draw depends on another, so draws vectorise and threads cannot change them.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined
from torchsal.engine.fast.helpers.simd import aligned_zeros, convert

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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
