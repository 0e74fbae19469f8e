"""Neurons whose potentials are given: the kernel of the spiking layers."""

import math
from functools import partial

import numpy as np

from torchsal.engine.compiled import kernel, run_jobs
from torchsal.engine.numba_backend.noise import (
    BITS_PER_NAT,
    LANES,
    exp2,
    fires,
    hash_counter,
    neuron_keys,
    rested,
    uniform,
)
from torchsal.engine.simd import convert, full, load, pointer, store, where

# This many neurons share a step's key, and have keys of their own.
_TILE = 4096
# Below this many spikes to draw, starting threads costs more than it saves.
_WORTH_THREADS = 2**21


def fire(
    potentials: np.ndarray,
    tau_ref: int,
    seeds: np.ndarray,
    rest: np.ndarray,
    spikes: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill ``spikes`` and ``slopes``, both ``(steps, a multiple of LANES)``. Update ``rest``."""
    work = partial(_fire, potentials, tau_ref, seeds, neuron_keys(_TILE), rest, spikes, slopes)
    tiles = -(-potentials.shape[1] // _TILE)
    if potentials.size < _WORTH_THREADS:
        work(0, tiles, np.zeros(1, np.uint8))
    else:
        run_jobs(work, tiles)


@kernel
def _fire(
    potentials: np.ndarray,
    tau_ref: int,
    seeds: np.ndarray,
    keys: np.ndarray,
    rest: np.ndarray,
    spikes: np.ndarray,
    slopes: np.ndarray,
    first_tile: int,
    end_tile: int,
    stop: np.ndarray,
) -> None:
    steps, width = potentials.shape
    log_tau, one, resting = math.log(tau_ref), full(1, np.float32, LANES), pointer(rest, 0)
    for t in range(steps):
        if stop[0]:
            return
        given, drawn = pointer(potentials, t * width), pointer(spikes, t * width)
        for start in range(first_tile * _TILE, end_tile * _TILE, _TILE):
            key = hash_counter(np.uint64(seeds[t]), start)
            for i in range(start, min(start + _TILE, width), LANES):
                u, waiting = load(given, i, LANES), load(resting, i, LANES)
                odds, ready = exp2((u - log_tau) * -BITS_PER_NAT), waiting < 1
                spike = fires(odds, uniform(load(pointer(keys, 0), i - start, LANES), key)) & ready
                store(resting, i, rested(waiting, spike, tau_ref))
                is_number = (u > 0.0) | (u < 1.0)
                store(drawn, i, where(is_number, convert(spike, np.float32), u))
                p = one / (odds + 1.0)
                # Exactly 0 far from the threshold, or gradients would turn into slow subnormals.
                slope = p * (odds * p)
                store(pointer(slopes, t * width), i, where(ready & (slope > 1e-12), slope, 0.0))
