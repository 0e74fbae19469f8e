"""Populations in strips of neurons, one neuron to a SIMD lane.

In RDD and STDWI no neuron affects another of its own population or of the one below. So each strip
runs through a stretch of time by itself, and the threads cannot change the result.
"""

from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined, kernel, run_jobs
from torchsal.engine.fast.helpers.simd import aligned_zeros, count_bits, full, load, store

LANES = 16
#: Vectors have no "≥", so v ≥ 1 is v > BELOW_THRESHOLD.
BELOW_THRESHOLD = float(np.nextafter(1.0, 0.0))
#: Added to what decays, which would otherwise end among the slow denormal numbers.
TINY = 1e-100
#: The ``edges`` and ``neurons`` of :func:`by_step`.
Events = tuple[np.ndarray, np.ndarray]


def strip_count(neurons: int) -> int:
    return -(-neurons // LANES)


def to_strips(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """(neurons, ...) → (strips, ..., LANES), padded with zeros."""
    whole, rest = divmod(len(values), LANES)
    strips = aligned_zeros((strip_count(len(values)), *values.shape[1:], LANES), dtype)
    by_neuron = np.moveaxis(strips, -1, 1)
    by_neuron[:whole] = values[: whole * LANES].reshape(by_neuron[:whole].shape)
    by_neuron[whole:, :rest] = values[whole * LANES :]
    return strips


def from_strips(strips: np.ndarray, neurons: int) -> np.ndarray:
    """(strips, ..., LANES) → (neurons, ...)."""
    return np.moveaxis(strips, -1, 1).reshape(-1, *strips.shape[1:-1])[:neurons]


def run_strips(function: Any, strips: int, *arguments: Any) -> None:
    """Call the kernel ``function(strip, *arguments)`` for every strip, on torch's threads."""
    if not function.signatures:  # compiles here, where it can be interrupted
        function.compile(tuple(map(function.typeof_pyval, (0, *arguments))))

    def work(first: int, end: int, stop: np.ndarray) -> None:
        for strip in range(first, end):
            if not stop[0]:
                function(strip, *arguments)

    run_jobs(work, strips)


def new_masks(strips: int, steps: int) -> np.ndarray:
    """Room for one kind of event: a word for each strip and step, with a bit for each lane."""
    return np.empty((strips, steps), np.uint16)


@kernel
def by_step(masks: np.ndarray) -> Events:
    """List the events: those of step t belong to ``neurons[edges[t] : edges[t + 1]]``."""
    strips, steps = masks.shape
    edges = np.zeros(steps + 2, np.int32)
    for strip in range(strips):
        for step in range(steps):
            edges[step + 2] += count_bits(np.int64(masks[strip, step]))
    for step in range(steps):
        edges[step + 2] += edges[step + 1]
    neurons = np.empty(edges[-1], np.int32)
    for strip in range(strips):
        for step in range(steps):
            mask = np.int64(masks[strip, step])
            while mask:
                neurons[edges[step + 1]] = strip * LANES + count_bits((mask & -mask) - 1)
                edges[step + 1] += 1
                mask &= mask - 1
    return edges, neurons


@inlined
def get(rows: Any, row: int) -> Any:
    return load(rows, row * LANES, LANES)


@inlined
def put(rows: Any, row: int, values: Any) -> None:
    store(rows, row * LANES, values)


@inlined
def summed_weights(weights: Any, senders: Any, first: int, end: int) -> Any:
    """What the spikes of ``senders[first:end]`` bring to a strip."""
    total = full(0, np.float64, LANES)
    for event in range(first, end):
        total = total + get(weights, senders[event])
    return total
