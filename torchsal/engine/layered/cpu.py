"""``layered`` in kernels that are driven by events.

A spike adds its row of integer weights to the input of its step, once. A potential is the sum of
the last τ − 1 of those inputs, which are kept in a ring. Copies share nothing but the weights, so
threads take a few each, and all sums are exact, so the number of threads changes nothing.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import firing, inlined, kernel
from torchsal.engine.kernels.firing import LANES, UnevenLaw
from torchsal.engine.kernels.noise import hash_counter, neuron_keys
from torchsal.engine.kernels.rows import (
    LEVELS,
    PADDING,
    add_rows,
    aligned_zeros,
    append_bits,
    padded,
    places_of,
    rows_per_sum,
)
from torchsal.engine.kernels.simd import bits, convert, load, pointer, store, where
from torchsal.engine.kernels.threads import run_briefly
from torchsal.engine.layered import Block
from torchsal.engine.populations.network import Network

# The rows of a copy's state. The ring of inputs takes the rest.
_REST, _VOLTAGE, _FREE, _SUM, _RING = range(5)
_ROWS_PER_SUM = rows_per_sum(np.int16)
_SQUARE = 32
# This many neurons are summed before their rows are written, so that columns fill cache lines.
_GROUP = 16


class _Packed(NamedTuple):
    """A network whose populations are each padded to whole rows, and lie side by side."""

    sizes: np.ndarray  # (populations,)
    starts: np.ndarray  # (populations + 1,) where each begins, with the padding
    weights: np.ndarray  # all matrices in units of ``scale``, with a padded row for each sender
    offsets: np.ndarray  # (populations, 2) where the rows that lead down, and up, begin
    scale: float
    bias: np.ndarray
    refractory: np.ndarray  # 0 for the padding, which never fires
    keys: np.ndarray
    tau_ref: int
    law: UnevenLaw


class Layered:
    """A network in the kernel's layout. Its weights are rounded to 1/1023 of the largest."""

    def __init__(self, network: Network) -> None:
        sizes, tau, timing = network.sizes, network.tau_ref, network.timing
        starts, real = places_of(sizes)
        matrices = {pair: _array(weight[0]) for pair, weight in network.weights.items()}
        largest = max(max(float(each.max()), -float(each.min())) for each in matrices.values())
        scale, offsets = max(largest, 1e-30) / LEVELS[np.int16], np.zeros((len(sizes), 2), np.int64)
        ends = np.cumsum([0, *(sizes[pre] * padded(sizes[post]) for post, pre in matrices)])
        weights = aligned_zeros(int(ends[-1]), np.int16)
        for (post, pre), first, end in zip(matrices, ends, ends[1:], strict=False):
            offsets[pre, int(post > pre)] = first
            rows = weights[first:end].reshape(sizes[pre], -1)
            _round_into(rows, matrices[post, pre].T, np.float32(1 / scale))

        bias, refractory = aligned_zeros((2, starts[-1]), np.float32)
        bias[real] = _array(torch.cat(list(network.biases), dim=1)[0])
        refractory[real] = _array(timing.refractory[0]) if timing else tau
        self._packed = _Packed(
            sizes=np.array(sizes),
            starts=starts,
            weights=weights,
            offsets=offsets,
            scale=scale,
            bias=bias,
            refractory=refractory,
            keys=neuron_keys(len(bias)),
            tau_ref=tau,
            law=UnevenLaw.of(tau, bool(timing and timing.is_lif)),
        )

    def fill(self, block: Block) -> None:
        packed, (copies, time, _) = self._packed, block.spikes.shape
        spikes, voltages, width = block.spikes.cpu(), block.voltages.cpu(), int(packed.starts[-1])
        free, seed = block.free.cpu().contiguous().numpy(), np.uint64(block.seed)
        given = spikes.numpy().view(np.uint8), voltages.numpy(), free

        def work(first: int, end: int) -> None:
            state = aligned_zeros((_RING + packed.tau_ref - 1, width), np.float32)
            train = aligned_zeros((time, width), np.uint8)
            _fill(packed, *given, block.past, seed, state, train, first, end)

        # A neuron with its synapses costs about twice as much as one without.
        run_briefly(work, copies, 2 * block.spikes.numel())
        if spikes is not block.spikes:
            block.spikes.copy_(spikes)
            block.voltages.copy_(voltages)

    def count_pairs(self, block: Block) -> list[Tensor]:
        spikes, sizes = block.spikes.cpu().numpy().view(np.uint8), self._packed.sizes.tolist()
        counts = _count_pairs(spikes, block.past, sizes, self._packed.tau_ref)
        return [torch.from_numpy(each).to(block.spikes.device) for each in counts]


def _array(values: Tensor) -> np.ndarray:
    """Unlike ``floats``, this leaves a transposed matrix as it lies."""
    return values.detach().to("cpu", torch.float32).numpy()


@kernel
def _round_into(rows: np.ndarray, values: np.ndarray, factor: np.float32) -> None:
    """Round to integers, square by square, so that a transposed matrix stays in the cache."""
    height, width = values.shape
    for top in range(0, height, _SQUARE):
        for left in range(0, width, _SQUARE):
            for i in range(top, min(top + _SQUARE, height)):
                source, target = values[i, left : left + _SQUARE], rows[i, left : left + _SQUARE]
                for j in range(len(source)):
                    target[j] = np.int32(np.rint(source[j] * factor))


@inlined
def _fire(packed: _Packed, cells: Any, row: Any, first: int, key: Any, noise: Any) -> None:
    """Decide on one step's spikes of the neurons from ``first`` on. Clamped ones keep theirs."""
    width, law = packed.starts[-1], packed.law
    for i in range(first, width, LANES):
        u = load(cells, _SUM * width + i, LANES) * packed.scale
        u = u + load(pointer(packed.bias, 0), i, LANES)
        v = firing.integrate(law, u, load(cells, _VOLTAGE * width + i, LANES))
        waiting, keys = load(cells, _REST * width + i, LANES), pointer(packed.keys, i)
        drawn, v = firing.draw(law, v, waiting, load(keys, 0, LANES), key, noise)
        is_free = load(cells, _FREE * width + i, LANES) > 0.0
        fired = where(is_free, convert(drawn, np.uint8), load(row, i, LANES))
        store(row, i, fired)
        store(cells, _VOLTAGE * width + i, where(fired > 0, law.membrane.reset, v))


@inlined
def _rest(packed: _Packed, cells: Any, row: Any) -> None:
    """Start the refractory time of the neurons that have fired, and count down the others'."""
    width = packed.starts[-1]
    for i in range(0, width, LANES):
        waiting = load(cells, _REST * width + i, LANES)
        own = load(pointer(packed.refractory, 0), i, LANES)
        left = firing.rested_unevenly(waiting, load(row, i, LANES) > 0, own)
        store(cells, _REST * width + i, left)


@inlined
def _send(packed: _Packed, cells: Any, row: Any, slot: int, lowest: int, senders: Any) -> None:
    """Replace the ring's oldest input by that of these spikes, for populations from ``lowest``."""
    starts, populations = pointer(packed.starts, 0), len(packed.sizes)
    width = starts[populations]
    total, arriving = pointer(cells, _SUM * width), pointer(cells, (_RING + slot) * width)
    for i in range(0, width, LANES):
        store(total, i, load(total, i, LANES) - load(arriving, i, LANES))
        store(arriving, i, load(arriving, i, LANES) * 0.0)
    for pre in range(populations):
        count = _list_spikes(senders, pointer(row, starts[pre]), starts[pre + 1] - starts[pre])
        for up in range(2):
            post = pre + 2 * up - 1
            if lowest <= post < populations:
                rows = pointer(packed.weights, pointer(packed.offsets, 2 * pre)[up])
                columns = starts[post + 1] - starts[post]
                add_rows(
                    pointer(arriving, starts[post]), rows, columns, senders, count, _ROWS_PER_SUM
                )
    for i in range(0, width, LANES):
        store(total, i, load(total, i, LANES) + load(arriving, i, LANES))


@inlined
def _copy(packed: _Packed, wide: Any, plain: Any, widen: bool) -> None:
    """Copy a value for each neuron into the padded layout, or back out of it."""
    for population in range(len(packed.sizes)):
        own, size = pointer(wide, packed.starts[population]), packed.sizes[population]
        source, target = (plain, own) if widen else (own, plain)
        for i in range(size):
            target[i] = source[i]
        plain = pointer(plain, size)


@kernel
def _fill(
    packed: _Packed,
    spikes: np.ndarray,
    voltages: np.ndarray,
    free: np.ndarray,
    past: int,
    seed: np.uint64,
    state: np.ndarray,
    train: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Fill the block of these copies. ``state`` and ``train`` are scratch, in the padded layout."""
    (_, time, neurons), width, lags = spikes.shape, packed.starts[-1], packed.tau_ref - 1
    cells = pointer(state, 0)
    senders, noise = np.empty(width, np.int32), np.empty(LANES, np.float32)
    for copy in range(first, end):
        state[:] = 0
        for i in range(width):
            state[_FREE, i] = free[copy, i] if i < free.shape[1] else packed.refractory[i] > 0
        # A population that is clamped as a whole needs no input, which saves half of the work.
        lowest, stream = 0 if free[copy].any() else 1, hash_counter(seed, copy)
        voltage = pointer(voltages, copy * neurons)
        _copy(packed, pointer(cells, _VOLTAGE * width), voltage, True)
        for t in range(time):
            row, plain = pointer(train, t * width), pointer(spikes, (copy * time + t) * neurons)
            _copy(packed, row, plain, True)
            if t >= past:
                key = hash_counter(stream, t)
                _fire(packed, cells, row, packed.starts[lowest], key, pointer(noise, 0))
                _copy(packed, row, plain, False)
            _rest(packed, cells, row)
            if past - lags <= t < time - 1:
                _send(packed, cells, row, t % lags, lowest, pointer(senders, 0))
        if packed.law.is_lif:
            _copy(packed, pointer(cells, _VOLTAGE * width), voltage, False)


class _Population(NamedTuple):
    traces: np.ndarray  # (samples, padded neurons), 2 τ · (trace + half a spike on this step)
    samples: np.ndarray  # those in which the first neuron fired, then those of the second, ...
    firsts: np.ndarray  # (neurons + 1,) where each neuron's samples begin


def _count_pairs(spikes: np.ndarray, past: int, sizes: list[int], tau_ref: int) -> list[np.ndarray]:
    """Count the pairs between neighbouring populations in ``(copies, time, neurons)`` bytes.

    A *sample* is one step of one copy. Each population gets a matrix of integer traces, with a row
    for each sample, and a list of the samples in which each neuron fired. A neuron's pairs with the
    earlier spikes of a neighbouring population are then the sum of its rows for those samples.
    """
    (copies, time, _), populations = spikes.shape, []
    for first, end in pairwise(accumulate(sizes, initial=0)):
        train = aligned_zeros((copies, time, padded(end - first)), np.uint8)
        train[..., : end - first] = spikes[..., first:end]
        traces = aligned_zeros((copies * (time - past), train.shape[2]), np.int16)
        populations.append(_Population(traces, *_index(train, past, tau_ref, traces)))
    counts = [np.empty((2, outputs, inputs), np.float32) for inputs, outputs in pairwise(sizes)]
    for (lower, upper), (acausal, causal) in zip(pairwise(populations), counts, strict=True):
        _sum_pairs(upper, lower.traces, tau_ref, acausal)
        _sum_pairs(lower, upper.traces, tau_ref, causal.T)
    return counts


def _sum_pairs(later: _Population, traces: np.ndarray, tau_ref: int, out: np.ndarray) -> None:
    def work(first: int, end: int) -> None:
        sums = aligned_zeros((_GROUP, traces.shape[1]), np.float32)
        _add_traces(later.samples, later.firsts, traces, tau_ref, sums, out, first, end)

    run_briefly(work, -(-len(out) // _GROUP), len(later.samples) * traces.shape[1] // 16)


@inlined
def _list_spikes(indices: Any, row: Any, width: int) -> int:
    """Write the positions of the nonzero bytes in a padded row, and return how many there are."""
    count = 0
    for first in range(0, width, PADDING):
        count = append_bits(indices, count, bits(load(row, first, PADDING) > 0), first)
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
        for k in range(_list_spikes(pointer(fired, 0), row, width)):
            firsts[fired[k] + 1] += 1
    firsts = np.cumsum(firsts)
    samples, ends = np.empty(firsts[-1], np.int32), firsts.copy()
    for sample in range(len(traces)):
        copy, t = divmod(sample, time - past)
        row = pointer(train, (copy * time + past + t) * width)
        for k in range(_list_spikes(pointer(fired, 0), row, width)):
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
