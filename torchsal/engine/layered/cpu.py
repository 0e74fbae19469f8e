"""``layered`` in kernels. A step is that of ``populations``, and the pairs of all copies add up.

Copies share nothing but the weights, so threads take a few each. All sums of pairs are whole
numbers, so the number of threads changes nothing.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import kernel
from torchsal.engine.kernels.noise import hash_counter
from torchsal.engine.kernels.rows import (
    LARGEST_SUM,
    PADDING,
    add_rows,
    aligned_zeros,
    clear,
    list_times,
    padded,
)
from torchsal.engine.kernels.simd import convert, load, pointer, store
from torchsal.engine.kernels.threads import run_briefly
from torchsal.engine.layered import Block
from torchsal.engine.populations.cpu.step import FREE, VOLTAGE, advance, new_cells, restart
from torchsal.engine.populations.cpu.wiring import Wiring, pack
from torchsal.engine.populations.network import Network


class Layered:
    def __init__(self, network: Network) -> None:
        self._network, self._wiring = network, pack(network, may_use_8_bits=False)

    def fill(self, block: Block) -> None:
        wiring, network, (copies, time, _) = self._wiring, self._network, block.spikes.shape
        train = aligned_zeros((copies, time, int(wiring.starts[-1])), np.uint8)
        rooms = torch.from_numpy(train.view(np.bool_)).split(np.diff(wiring.starts).tolist(), dim=2)
        plains = block.spikes.split(network.sizes, dim=2)
        parts = [(x, room[..., : x.shape[2]]) for x, room in zip(plains, rooms, strict=True)]
        for plain, wide in parts:
            wide.copy_(plain)
        free, voltages = block.free.cpu().contiguous().numpy(), block.voltages.cpu()
        given = train, voltages.numpy(), free, block.past, np.uint64(block.seed)

        def work(first: int, end: int) -> None:
            _fill(wiring, new_cells(wiring), *given, first, end)

        # A neuron with its synapses costs about twice as much as one without.
        run_briefly(work, copies, 2 * block.spikes.numel())
        for plain, wide in parts:
            plain.copy_(wide)
        block.voltages.copy_(voltages)

    def count_pairs(self, block: Block) -> list[Tensor]:
        """Sum the neighbouring populations' traces at each neuron's spikes.

        A *sample* is one step of one copy. Each population has a row of spikes and one of traces
        for each sample.
        """
        network, tau, populations = self._network, self._network.tau_ref, []
        for own in block.spikes.cpu().split(network.sizes, dim=2):
            train = aligned_zeros((*own.shape[:2], padded(own.shape[2])), np.uint8)
            train[..., : own.shape[2]] = own.numpy()
            shape = len(train) * block.steps, train.shape[2]
            spikes, traces = train[:, block.past :].reshape(shape), aligned_zeros(shape, np.int16)
            _trace(train, block.past, tau, traces)
            populations.append((spikes, traces))
        counts = [np.empty((2, b, a), np.float32) for a, b in pairwise(network.sizes)]
        for (lower, upper), (acausal, causal) in zip(pairwise(populations), counts, strict=True):
            _count(upper[0], lower[1], tau, acausal)
            _count(lower[0], upper[1], tau, causal.T)
        return [torch.from_numpy(each).to(block.spikes.device) for each in counts]


@kernel
def _fill(
    wiring: Wiring,
    cells: np.ndarray,
    train: np.ndarray,
    voltages: np.ndarray,
    free: np.ndarray,
    past: int,
    seed: np.uint64,
    first: int,
    end: int,
) -> None:
    """Fill the block of these copies. Its ``past`` steps are replayed, to rebuild the PSPs."""
    (_, time, width), real = train.shape, wiring.real
    state, senders = pointer(cells, 0), np.empty(width, np.int32)
    for copy in range(first, end):
        restart(wiring, state, 0)
        for i in range(free.shape[1]):
            cells[FREE, i] = free[copy, i]
        lowest, stream = 0 if free[copy].any() else 1, hash_counter(seed, copy)
        for t in range(time):
            for i in range(len(real) if wiring.is_lif and t == past else 0):
                cells[VOLTAGE, real[i]] = voltages[copy, i]
            row, key = pointer(train, (copy * time + t) * width), hash_counter(stream, t)
            advance(wiring, state, pointer(senders, 0), 0, t, key, row, t < past, lowest)
        for i in range(len(real) if wiring.is_lif else 0):
            voltages[copy, i] = cells[VOLTAGE, real[i]]


@kernel
def _trace(train: np.ndarray, past: int, tau_ref: int, traces: np.ndarray) -> None:
    """Write 2 τ · (trace + half a spike on this step), which is whole and at most τ²."""
    _, time, width = train.shape
    for sample in range(len(traces)):
        copy, t = divmod(sample, time - past)
        row = pointer(train, (copy * time + past + t) * width)
        for i in range(0, width, PADDING):
            total = convert(load(row, i, PADDING), np.int16) * tau_ref
            for lag in range(1, tau_ref):
                earlier = convert(load(row, i - lag * width, PADDING), np.int16)
                total = total + earlier * (2 * (tau_ref - lag))
            store(pointer(traces, sample * width), i, total)


def _count(spikes: np.ndarray, traces: np.ndarray, tau_ref: int, out: np.ndarray) -> None:
    work = partial(_add_traces, spikes, traces, tau_ref, out)
    run_briefly(work, spikes.shape[1] // PADDING, len(spikes) * out.size // (64 * tau_ref))


@kernel
def _add_traces(
    spikes: np.ndarray, traces: np.ndarray, tau_ref: int, out: np.ndarray, first: int, end: int
) -> None:
    """Write spikesᵀ · traces / 2 τ to ``out``, for these groups of ``PADDING`` neurons."""
    (samples, neurons), width = spikes.shape, traces.shape[1]
    times, sums = np.empty((PADDING, samples + 9), np.int32), np.empty((PADDING, width), np.float32)
    per_sum, unit = LARGEST_SUM // tau_ref**2, np.float32(0.5 / tau_ref)
    for top in range(first * PADDING, end * PADDING, PADDING):
        rows = min(PADDING, len(out) - top)
        list_times(times, pointer(spikes, top), neurons, samples, rows)
        for k in range(rows):
            own, total = pointer(times, k * times.shape[1]), pointer(sums, k * width)
            clear(total, width)
            add_rows(total, pointer(traces, 0), width, pointer(own, 1), own[0], per_sum)
        if out.strides[1] < out.strides[0]:  # Either way, it is written in the order of its memory.
            for k in range(rows):
                for j in range(out.shape[1]):
                    out[top + k, j] = sums[k, j] * unit
        else:
            for j in range(out.shape[1]):
                for k in range(rows):
                    out[top + k, j] = sums[k, j] * unit
