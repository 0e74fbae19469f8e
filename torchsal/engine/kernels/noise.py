"""Counter-based noise: each draw is a hash of (seed, replica, step, neuron).

No draw depends on another, so draws vectorise and threads cannot change them.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch

from torchsal.engine.kernels import inlined
from torchsal.engine.kernels.rows import aligned_zeros
from torchsal.engine.kernels.simd import convert, load, reinterpret, store

_QUANTILES, _LANES = 2**16, 16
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
def _mixed(keys: Any, step_key: Any) -> Any:
    """Both keys are hashes already, so two products mix enough."""
    x = (keys ^ step_key) * 0x7FEB352D
    return ((x ^ (x >> 15)) + (step_key >> np.uint64(32))) * 0x846CA68B


@inlined
def uniform(keys: Any, step_key: Any) -> Any:
    """Draw from (0, 1) in each lane."""
    return convert(_mixed(keys, step_key) >> 1, np.float32) * 2.0**-31 + 2.0**-32


@inlined
def uniform_shorts(keys: Any, step_key: Any) -> Any:
    """Draw two numbers of 16 bits for each key."""
    x = _mixed(keys, step_key)
    return reinterpret(x ^ (x >> 16), np.uint16)


@cache
def normal_table() -> np.ndarray:
    """Return evenly spaced quantiles of the standard normal distribution, for :func:`normal`."""
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return torch.special.ndtri(torch.from_numpy(shares)).float().numpy()


@inlined
def normal(keys: Any, step_key: Any, table: Any, scratch: Any) -> Any:
    """Draw a standard normal number in each of 16 lanes. ``scratch`` holds as many floats."""
    store(scratch, 0, uniform(keys, step_key) * _QUANTILES)
    for lane in range(_LANES):
        scratch[lane] = table[min(np.int64(scratch[lane]), _QUANTILES - 1)]
    return load(scratch, 0, _LANES)
