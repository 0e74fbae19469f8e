"""Count the pairs of spikes between neighbouring populations, over many copies of a network.

A *sample* is one step of one copy. Each population gets a matrix of integer traces, with a row for
each sample, and a list of the samples in which each neuron fired. A neuron's pairs with the earlier
spikes of a neighbouring population are then the sum of that population's rows for those samples.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined, kernel, run_briefly
from torchsal.engine.fast.helpers.rows import PADDING, add_rows, padded
from torchsal.engine.fast.helpers.simd import (
    aligned_zeros,
    bits,
    convert,
    load,
    lowest_bit,
    pointer,
    store,
)

# This many neurons are summed before their rows are written, so that columns fill cache lines.
_GROUP = 16


class _Population(NamedTuple):
    traces: np.ndarray  # (samples, padded neurons), 2 τ · (trace + half a spike on this step)
    samples: np.ndarray  # those in which the first neuron fired, then those of the second, ...
    firsts: np.ndarray  # (neurons + 1,) where each neuron's samples begin


def count_pairs(spikes: np.ndarray, past: int, sizes: list[int], tau_ref: int) -> list[np.ndarray]:
    """Do the work of ``LayeredNeurons.count_pairs`` on ``(copies, time, neurons)`` bytes."""
    (copies, time, _), populations = spikes.shape, []
    for first, end in pairwise(accumulate(sizes, initial=0)):
        train = aligned_zeros((copies, time, padded(end - first)), np.uint8)
        train[..., : end - first] = spikes[..., first:end]
        traces = aligned_zeros((copies * (time - past), train.shape[2]), np.int16)
        populations.append(_Population(traces, *_index(train, past, tau_ref, traces)))
    counts = []
    for (lower, upper), (inputs, outputs) in zip(
        pairwise(populations), pairwise(sizes), strict=True
    ):
        counts.append(np.empty((2, outputs, inputs), np.float32))
        _sum_pairs(upper, lower.traces, tau_ref, counts[-1][0])
        _sum_pairs(lower, upper.traces, tau_ref, counts[-1][1].T)
    return counts


def _sum_pairs(later: _Population, traces: np.ndarray, tau_ref: int, out: np.ndarray) -> None:
    def work(first: int, end: int) -> None:
        sums = aligned_zeros((_GROUP, traces.shape[1]), np.float32)
        _add_traces(later.samples, later.firsts, traces, tau_ref, sums, out, first, end)

    run_briefly(work, -(-len(out) // _GROUP), len(later.samples) * traces.shape[1] // 16)


@inlined
def list_spikes(indices: Any, row: Any, width: int) -> int:
    """Write the positions of the nonzero bytes in a padded row, and return how many there are."""
    count = 0
    for first in range(0, width, PADDING):
        mask = bits(load(row, first, PADDING) > 0)
        while mask:
            indices[count] = first + lowest_bit(mask)
            count, mask = count + 1, mask & (mask - 1)
    return count


@kernel
def _index(train: np.ndarray, past: int, tau_ref: int, traces: np.ndarray) -> Any:
    """Write the ``traces``, and return a population's ``samples`` and ``firsts``."""
    _, time, width = train.shape
    firsts, fired = np.zeros(width + 1, np.int64), np.empty(width, np.int32)
    for sample in range(len(traces)):
        copy, t = divmod(sample, time - past)
        row = pointer(train, (copy * time + past + t) * width)
        for i in range(0, width, PADDING):
            total = convert(load(row, i, PADDING), np.int16) * tau_ref
            for lag in range(1, tau_ref):
                earlier = convert(load(row, i - lag * width, PADDING), np.int16)
                total = total + earlier * (2 * (tau_ref - lag))
            store(pointer(traces, sample * width), i, total)
        for k in range(list_spikes(pointer(fired, 0), row, width)):
            firsts[fired[k] + 1] += 1
    firsts = np.cumsum(firsts)
    samples, ends = np.empty(firsts[-1], np.int32), firsts.copy()
    for sample in range(len(traces)):
        copy, t = divmod(sample, time - past)
        row = pointer(train, (copy * time + past + t) * width)
        for k in range(list_spikes(pointer(fired, 0), row, width)):
            samples[ends[fired[k]]] = sample
            ends[fired[k]] += 1
    return samples, firsts


@kernel
def _add_traces(
    samples: np.ndarray,
    firsts: np.ndarray,
    traces: np.ndarray,
    tau_ref: int,
    sums: np.ndarray,
    out: np.ndarray,
    first: int,
    end: int,
) -> None:
    """For these groups of neurons, sum the traces at each one's spikes into its row of ``out``."""
    width, unit = traces.shape[1], np.float32(0.5 / tau_ref)
    per_sum = (2**15 - 1) // tau_ref**2  # No trace exceeds τ².
    for top in range(first * _GROUP, end * _GROUP, _GROUP):
        sums[:], rows = 0, min(_GROUP, len(out) - top)
        for k in range(rows):
            own, count = pointer(samples, firsts[top + k]), firsts[top + k + 1] - firsts[top + k]
            add_rows(pointer(sums, k * width), pointer(traces, 0), width, own, count, per_sum)
        if out.strides[1] < out.strides[0]:
            for k in range(rows):
                for j in range(out.shape[1]):
                    out[top + k, j] = sums[k, j] * unit
        else:
            for j in range(out.shape[1]):
                for k in range(rows):
                    out[top + k, j] = sums[k, j] * unit
