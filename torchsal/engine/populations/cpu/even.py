"""One step of neurons with even timing: draw the spikes, then send one weight row for each.

Reading those rows is what a step costs, so the weights are packed as narrow integers.
"""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined
from torchsal.engine.kernels.firing import LANES, NEVER_FIRES, exponent_of, rested, spikes_of
from torchsal.engine.kernels.noise import neuron_keys, uniform
from torchsal.engine.kernels.rows import (
    LEVELS,
    add_rows,
    aligned_zeros,
    append_byte,
    floats,
    padded,
    places_of,
    rows_per_sum,
)
from torchsal.engine.kernels.simd import bits, convert, load, pointer, store
from torchsal.engine.populations.cpu.pairs import decay_of
from torchsal.engine.populations.network import Network, Pair
from torchsal.neuron import values_of

# Beyond this many synapses, 16-bit weights no longer fit in a core's own cache.
_CACHED_SYNAPSES = 2**19
# 8 bits are used only if they change no neuron's weights by more than this share (rms).
_TOLERATED_ROUNDING = 0.02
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


def new_cells(wiring: Wiring) -> Cells:
    neurons = int(wiring.starts[-1])
    return Cells(
        arriving=aligned_zeros(neurons, np.float32),
        filters=aligned_zeros((1 + wiring.ring, neurons), np.float32),
        rest=aligned_zeros(neurons, np.int32),
        fired=aligned_zeros(2 * neurons, np.int32),
        fired_counts=aligned_zeros(len(wiring.sizes), np.int64),
    )


def pack(network: Network) -> Wiring:
    """Convert a network to the kernel's layout.

    Each neuron's incoming weights are rounded to integers on a scale that its largest sets.
    """
    sizes, batch = network.sizes, network.batch
    starts, _ = places_of(sizes)
    weights = {pair: weight.to("cpu", torch.float32) for pair, weight in network.weights.items()}
    largest = [torch.full((batch, n), 1e-30, dtype=torch.float32, device="cpu") for n in sizes]
    for (post, _), weight in weights.items():
        largest[post] = torch.maximum(largest[post], weight.abs().amax(2))
    dtype = np.int8 if _eight_bits_suffice(weights, largest) else np.int16
    quanta = [peak / LEVELS[dtype] for peak in largest]

    offsets = [0, *accumulate(sizes[pre] * padded(sizes[post]) for post, pre in weights)]
    packed = aligned_zeros((batch, offsets[-1]), dtype)
    for index, ((post, pre), weight) in enumerate(weights.items()):
        rows = torch.from_numpy(packed)[:, offsets[index] : offsets[index + 1]]
        rounded = (weight / quanta[post][:, :, None]).round_()
        rows.view(batch, sizes[pre], -1)[:, :, : sizes[post]] = rounded.mT

    width = int(starts[-1])
    bias, scale = (aligned_zeros((batch, width), np.float32) for _ in range(2))
    bias[:] = NEVER_FIRES
    tau = network.tau_ref
    psp = values_of(network.psp, tau).numpy()
    kind, decay = _how_to_compute(psp)
    amplitude = 1.0 if kind == SPREAD else float(psp[0])
    for start, size, own, quantum in zip(starts, sizes, network.biases, quanta, strict=False):
        bias[:, start : start + size] = exponent_of(floats(own), math.log(tau))
        scale[:, start : start + size] = exponent_of(amplitude, 0) * quantum.numpy()

    projections = [(*pair, offset) for pair, offset in zip(weights, offsets, strict=False)]
    return Wiring(
        starts=starts,
        sizes=np.array(sizes, np.int64),
        projections=np.array(projections, np.int64).reshape(-1, 3),
        weights=packed,
        per_sum=rows_per_sum(dtype),
        bias=bias,
        scale=scale,
        keys=neuron_keys(width),
        tau_ref=tau,
        psp=kind,
        decay=decay,
        ring=len(psp) if kind in (RECTANGLE, SPREAD) else 1,
        taps=psp.astype(np.float32),
    )


def _how_to_compute(psp: np.ndarray) -> tuple[int, float]:
    """Return the cheapest kind of filter that gives this PSP, and its decay."""
    if (psp == psp[0]).all():
        return RECTANGLE, 0.0
    if decay := decay_of(psp, power=0):
        return EXPONENTIAL, decay
    if decay := decay_of(psp, power=1):
        return ALPHA, decay
    return SPREAD, 0.0


def _eight_bits_suffice(weights: dict[Pair, Tensor], largest: list[Tensor]) -> bool:
    if sum(weight[0].numel() for weight in weights.values()) <= _CACHED_SYNAPSES:
        return False
    for (post, _), weight in weights.items():
        rounding = largest[post] / LEVELS[np.int8] / math.sqrt(12)
        rms = weight.square().mean(2).sqrt()
        if ((rounding > _TOLERATED_ROUNDING * rms) & (rms > 0)).any():
            return False
    return True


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
    keys = pointer(wiring.keys, 0)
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
            count = append_byte(fired, count, mask & 255, i - start)
            count = append_byte(fired, count, mask >> 8, i - start + 8)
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
