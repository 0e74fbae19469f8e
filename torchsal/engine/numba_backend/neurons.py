"""One step of all neurons: draw the spikes, then send one weight row for each."""

from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.compiled import inlined
from torchsal.engine.numba_backend.noise import LANES, exp2, fires, rested, uniform
from torchsal.engine.numba_backend.rows import SET_BITS, add_rows, append_set_bits
from torchsal.engine.simd import aligned_zeros, bits, convert, load, pointer, store

RECTANGLE, EXPONENTIAL, ALPHA = 0, 1, 2


class Wiring(NamedTuple):
    """A batch of networks, packed. Each population is padded with neurons that never fire."""

    starts: np.ndarray  # (populations + 1,) the first neuron of each, and the end
    sizes: np.ndarray  # (populations,) without padding
    projections: np.ndarray  # (count, 3) post, pre, offset into the weights
    weights: np.ndarray  # (batch, ...) integers, one row for each sender
    per_sum: int
    # The odds against a spike are 2^(bias + scale · filtered integer input).
    bias: np.ndarray  # (batch, neurons)
    scale: np.ndarray  # (batch, neurons)
    keys: np.ndarray  # (neurons,) for the noise
    tau_ref: int
    psp: int
    decay: float


class Cells(NamedTuple):
    """The changing state of one replica."""

    arriving: np.ndarray  # the input sent by the last step's spikes
    # Row 0 is the filtered input. The rectangle keeps a ring of past inputs in the other rows,
    # the alpha function its first stage in row 1.
    filters: np.ndarray
    rest: np.ndarray  # steps until a neuron may fire
    fired: np.ndarray  # each population's spikes as a list, from twice its start on
    fired_counts: np.ndarray


def allocate_cells(wiring: Wiring) -> Cells:
    neurons = int(wiring.starts[-1])
    return Cells(
        arriving=aligned_zeros(neurons, np.float32),
        filters=aligned_zeros((wiring.tau_ref, neurons), np.float32),
        rest=aligned_zeros(neurons, np.int32),
        fired=aligned_zeros(2 * neurons, np.int32),
        fired_counts=aligned_zeros(len(wiring.sizes), np.int64),
    )


@inlined
def _filter(psp: int, decay: float, arriving: Any, filtered: Any, stage: Any, i: int) -> Any:
    new = load(arriving, i, LANES)
    store(arriving, i, new * 0.0)
    if psp == RECTANGLE:  # whole numbers, so adding and taking off again leaves no residue
        value = load(filtered, i, LANES) + (new - load(stage, i, LANES))
        store(stage, i, new)
    else:
        new = new + 1e-20  # keeps a decaying input clear of slow subnormal numbers
        if psp == ALPHA:
            new = load(stage, i, LANES) * decay + new
            store(stage, i, new)
        value = load(filtered, i, LANES) * decay + new
    store(filtered, i, value)
    return value


@inlined
def advance(
    wiring: Wiring, cells: Cells, network: int, ring: int, key: Any, spikes: Any, replay: bool
) -> None:
    """Write one step's spikes to ``spikes``, or with ``replay`` take them from there."""
    neurons = wiring.bias.shape[1]
    starts, sizes = pointer(wiring.starts, 0), pointer(wiring.sizes, 0)
    bias, scale = pointer(wiring.bias, network * neurons), pointer(wiring.scale, network * neurons)
    keys, set_bits = pointer(wiring.keys, 0), pointer(SET_BITS, 0)
    arriving, rest = pointer(cells.arriving, 0), pointer(cells.rest, 0)
    filtered, counts = pointer(cells.filters, 0), pointer(cells.fired_counts, 0)
    stage = pointer(filtered, neurons * (1 + ring if wiring.psp == RECTANGLE else 1))

    for population in range(len(wiring.sizes)):
        start, count = starts[population], 0
        fired = pointer(cells.fired, 2 * start)
        for i in range(start, start + sizes[population], LANES):
            drive = _filter(wiring.psp, wiring.decay, arriving, filtered, stage, i)
            waiting = load(rest, i, LANES)
            if replay:
                spike = load(spikes, i, LANES) > 0
            else:
                odds = exp2(drive * load(scale, i, LANES) + load(bias, i, LANES))
                spike = fires(odds, uniform(load(keys, i, LANES), key)) & (waiting < 1)
                store(spikes, i, convert(spike, np.uint8))
            store(rest, i, rested(waiting, spike, wiring.tau_ref))
            mask = bits(spike)
            count = append_set_bits(fired, count, mask & 255, i - start, set_bits)
            count = append_set_bits(fired, count, mask >> 8, i - start + 8, set_bits)
        counts[population] = count

    weights = pointer(wiring.weights, network * wiring.weights.shape[1])
    for index in range(len(wiring.projections)):
        projection = pointer(wiring.projections, 3 * index)
        post, pre = projection[0], projection[1]
        add_rows(
            pointer(arriving, starts[post]),
            pointer(weights, projection[2]),
            starts[post + 1] - starts[post],
            pointer(cells.fired, 2 * starts[pre]),
            counts[pre],
            wiring.per_sum,
        )
