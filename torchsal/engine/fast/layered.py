"""Copies of a layered network, driven by events.

A spike adds its row of integer weights to the input of its step, once. A potential is the sum of
the last τ − 1 of those inputs, which are kept in a ring. Copies share nothing but the weights, so
threads take a few each, and all sums are exact, so the number of threads changes nothing.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.firing import (
    LANES,
    exponent_of,
    midpoint_of,
    odds_of,
    probability,
    readiness,
    rested_unevenly,
)
from torchsal.engine.fast.helpers.compiled import inlined, kernel, run_briefly
from torchsal.engine.fast.helpers.noise import (
    hash_counter,
    neuron_keys,
    normal,
    normal_table,
    uniform,
)
from torchsal.engine.fast.helpers.rows import LEVELS, add_rows, padded, rows_per_sum
from torchsal.engine.fast.helpers.simd import aligned_zeros, convert, load, pointer, store, where
from torchsal.engine.fast.layered_pairs import count_pairs, list_spikes
from torchsal.engine.jobs.layered import Block
from torchsal.engine.jobs.populations import Network
from torchsal.neuron.firing import Membrane, membrane_of

# The rows of a copy's state. The ring of inputs takes the rest.
_REST, _VOLTAGE, _FREE, _SUM, _RING = range(5)
_ROWS_PER_SUM = rows_per_sum(np.int16)
_SQUARE = 32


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
    is_lif: bool
    membrane: Membrane
    quantiles: np.ndarray


class Layered:
    """The fast form of ``LayeredNeurons``. Weights are rounded to 1/1023 of the largest."""

    def __init__(self, network: Network) -> None:
        sizes, tau, timing = network.sizes, network.tau_ref, network.timing
        starts = list(accumulate(map(padded, sizes), initial=0))
        matrices = {pair: _array(weight[0]) for pair, weight in network.weights.items()}
        largest = max(max(float(each.max()), -float(each.min())) for each in matrices.values())
        scale, offsets = max(largest, 1e-30) / LEVELS[np.int16], np.zeros((len(sizes), 2), np.int64)
        ends = list(
            accumulate((sizes[pre] * padded(sizes[post]) for post, pre in matrices), initial=0)
        )
        weights = aligned_zeros(ends[-1], np.int16)
        for ((post, pre), matrix), (first, end) in zip(
            matrices.items(), pairwise(ends), strict=True
        ):
            offsets[pre, int(post > pre)] = first
            _round_into(weights[first:end].reshape(sizes[pre], -1), matrix.T, np.float32(1 / scale))

        real = np.concatenate(
            [first + np.arange(n) for first, n in zip(starts, sizes, strict=False)]
        )
        bias, refractory = aligned_zeros((2, starts[-1]), np.float32)
        bias[real] = _array(torch.cat(list(network.biases), dim=1)[0])
        refractory[real] = _array(timing.refractory[0]) if timing else tau
        self._packed = _Packed(
            sizes=np.array(sizes),
            starts=np.array(starts),
            weights=weights,
            offsets=offsets,
            scale=scale,
            bias=bias,
            refractory=refractory,
            keys=neuron_keys(starts[-1]),
            tau_ref=tau,
            is_lif=bool(timing and timing.is_lif),
            membrane=membrane_of(tau),
            quantiles=normal_table(),
        )

    def fill(self, block: Block) -> None:
        packed, (copies, time, _) = self._packed, block.spikes.shape
        spikes, voltages, width = block.spikes.cpu(), block.voltages.cpu(), int(packed.starts[-1])
        given = (
            spikes.numpy().view(np.uint8),
            voltages.numpy(),
            block.free.cpu().contiguous().numpy(),
        )
        seed = np.uint64(block.seed)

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
        counts = count_pairs(spikes, block.past, sizes, self._packed.tau_ref)
        return [torch.from_numpy(each).to(block.spikes.device) for each in counts]


def _array(values: Tensor) -> np.ndarray:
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
    width, cell, midpoint = packed.starts[-1], packed.membrane, midpoint_of(packed.tau_ref)
    for i in range(first, width, LANES):
        u = load(cells, _SUM * width + i, LANES) * packed.scale
        u = u + load(pointer(packed.bias, 0), i, LANES)
        keys, v = load(pointer(packed.keys, 0), i, LANES), load(cells, _VOLTAGE * width + i, LANES)
        if packed.is_lif:
            kick = normal(keys, hash_counter(key, 0), pointer(packed.quantiles, 0), noise)
            v = v * cell.decay + u * (1 - cell.decay) + kick * cell.noise
            chance = convert(v > cell.threshold, np.float32)
        else:
            chance = probability(odds_of(exponent_of(u, midpoint)))
        waiting = load(cells, _REST * width + i, LANES)
        drawn = uniform(keys, key) < chance * readiness(waiting)
        is_free = load(cells, _FREE * width + i, LANES) > 0.0
        fired = where(is_free, convert(drawn, np.uint8), load(row, i, LANES))
        store(row, i, fired)
        store(cells, _VOLTAGE * width + i, where(fired > 0, cell.reset, v))


@inlined
def _rest(packed: _Packed, cells: Any, row: Any) -> None:
    """Start the refractory time of the neurons that have fired, and count down the others'."""
    width = packed.starts[-1]
    for i in range(0, width, LANES):
        waiting = load(cells, _REST * width + i, LANES)
        own = load(pointer(packed.refractory, 0), i, LANES)
        store(cells, _REST * width + i, rested_unevenly(waiting, load(row, i, LANES) > 0, own))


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
        count = list_spikes(senders, pointer(row, starts[pre]), starts[pre + 1] - starts[pre])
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
        if packed.is_lif:
            _copy(packed, pointer(cells, _VOLTAGE * width), voltage, False)
