"""Neurons whose potentials are given: the kernel of the spiking layers."""

import math
from collections.abc import Callable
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
    could_fire: np.ndarray,
) -> None:
    """Fill ``spikes`` and ``could_fire``, ``(steps, a multiple of LANES)``. Update ``rest``."""
    work = partial(_fire, potentials, tau_ref, seeds, neuron_keys(_TILE), rest, spikes, could_fire)
    _share(work, -(-potentials.shape[1] // _TILE), potentials.size)


def pass_back(
    potentials: np.ndarray, tau_ref: int, could_fire: np.ndarray, error: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with the error times the slope of the firing probability."""
    _share(partial(_pass_back, potentials, tau_ref, could_fire, error, out), len(out), out.size)


def _share(work: Callable[[int, int, np.ndarray], None], jobs: int, size: int) -> None:
    if size < _WORTH_THREADS:
        work(0, jobs, np.zeros(1, np.uint8))
    else:
        run_jobs(work, jobs)


@kernel
def _fire(
    potentials: np.ndarray,
    tau_ref: int,
    seeds: np.ndarray,
    keys: np.ndarray,
    rest: np.ndarray,
    spikes: np.ndarray,
    could_fire: np.ndarray,
    first_tile: int,
    end_tile: int,
    stop: np.ndarray,
) -> None:
    steps, width = potentials.shape
    log_tau, resting = math.log(tau_ref), pointer(rest, 0)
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
                store(pointer(could_fire, t * width), i, convert(ready, np.uint8))


@kernel
def _pass_back(
    potentials: np.ndarray,
    tau_ref: int,
    could_fire: np.ndarray,
    error: np.ndarray,
    out: np.ndarray,
    first_step: int,
    end_step: int,
    _stop: np.ndarray,
) -> None:
    width, log_tau, one = out.shape[1], math.log(tau_ref), full(1, np.float32, LANES)
    for i in range(first_step * width, end_step * width, LANES):
        odds = exp2((load(pointer(potentials, 0), i, LANES) - log_tau) * -BITS_PER_NAT)
        p = one / (odds + 1.0)
        slope = p * (odds * p)
        # Exactly 0 far from the threshold, or gradients would turn into slow subnormals.
        counts = (load(pointer(could_fire, 0), i, LANES) > 0) & (slope > 1e-12)
        store(pointer(out, 0), i, load(pointer(error, 0), i, LANES) * where(counts, slope, 0.0))
