"""One step of all neurons: draw the spikes, then send one weight row for each."""

from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.fast.firing import LANES, rested, spikes_of
from torchsal.engine.fast.helpers.compiled import inlined
from torchsal.engine.fast.helpers.noise import uniform
from torchsal.engine.fast.helpers.rows import SET_BITS, add_rows, append_set_bits
from torchsal.engine.fast.helpers.simd import aligned_zeros, bits, convert, load, pointer, store

#: How a PSP is computed. Any shape that has no recursion is spread over the steps to come.
RECTANGLE, EXPONENTIAL, ALPHA, SPREAD = range(4)


class Wiring(NamedTuple):
    """A batch of networks, packed. Each population is padded with neurons that never fire."""

    starts: np.ndarray  # (populations + 1,) the first neuron of each, and the end
    sizes: np.ndarray  # (populations,) without padding
    projections: np.ndarray  # (count, 3) post, pre, offset into the weights
    weights: np.ndarray  # (batch, ...) integers, one row for each sender
    per_sum: int
    # A neuron's exponent is bias + scale · filtered integer input.
    bias: np.ndarray  # (batch, neurons)
    scale: np.ndarray  # (batch, neurons)
    keys: np.ndarray  # (neurons,) for the noise
    tau_ref: int
    psp: int
    decay: float
    ring: int  # how many steps of input a neuron keeps
    taps: np.ndarray  # the PSP's values


class Cells(NamedTuple):
    """The changing state of one replica."""

    arriving: np.ndarray  # the input sent by the last step's spikes
    # Row 0 is the filtered input. The rectangle keeps a ring of past inputs in the other rows,
    # a spread PSP a ring of coming ones, and the alpha function its first stage in row 1.
    filters: np.ndarray
    rest: np.ndarray  # steps until a neuron may fire
    fired: np.ndarray  # each population's spikes as a list, from twice its start on
    fired_counts: np.ndarray


def allocate_cells(wiring: Wiring) -> Cells:
    neurons = int(wiring.starts[-1])
    return Cells(
        arriving=aligned_zeros(neurons, np.float32),
        filters=aligned_zeros((1 + wiring.ring, neurons), np.float32),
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
def _spread(wiring: Wiring, arriving: Any, coming: Any, ring: int, neurons: int) -> None:
    """Add the arriving input's PSPs to the ring, and put this step's sum in its place."""
    for i in range(0, neurons, LANES):
        new = load(arriving, i, LANES)
        for lag in range(wiring.ring):
            row = pointer(coming, (ring + lag) % wiring.ring * neurons)
            store(row, i, load(row, i, LANES) + new * pointer(wiring.taps, 0)[lag])
        store(arriving, i, load(coming, ring * neurons + i, LANES))
        store(coming, ring * neurons + i, new * 0.0)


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
    if wiring.psp == SPREAD:
        _spread(wiring, arriving, stage, ring, neurons)

    for population in range(len(wiring.sizes)):
        start, count = starts[population], 0
        fired = pointer(cells.fired, 2 * start)
        for i in range(start, start + sizes[population], LANES):
            drive = _filter(wiring.psp, wiring.decay, arriving, filtered, stage, i)
            waiting = load(rest, i, LANES)
            if replay:
                spike = load(spikes, i, LANES) > 0
            else:
                exponent = drive * load(scale, i, LANES) + load(bias, i, LANES)
                spike = spikes_of(exponent, uniform(load(keys, i, LANES), key), waiting)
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
