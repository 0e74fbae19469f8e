"""One step of neurons and synapses that each have their own timing.

No two PSPs are alike, so a sender adds its row of weights on every step that its PSP lasts.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchsal.engine.fast import firing
from torchsal.engine.fast.firing import LANES
from torchsal.engine.fast.helpers import simd
from torchsal.engine.fast.helpers.compiled import inlined
from torchsal.engine.fast.helpers.noise import hash_counter, normal, normal_table, uniform
from torchsal.engine.fast.helpers.rows import padded
from torchsal.engine.fast.helpers.simd import convert, full, load, pointer, store, where
from torchsal.engine.fast.neurons import Wiring
from torchsal.engine.jobs.populations import Network
from torchsal.neuron.firing import Membrane, membrane_of

# The rows of a replica's state. The ring of coming input takes the rest.
_REST, _VOLTAGE, _SENT, _NOISE, _COMING = range(5)


class Uneven(NamedTuple):
    """A ``Timing``, laid out like the wiring, and the changing state of one replica."""

    bias: np.ndarray  # (batch, neurons)
    refractory: np.ndarray  # (batch, neurons)
    psps: np.ndarray  # (batch, lags, neurons)
    weights: np.ndarray  # (batch, ...) floats, one row for each sender
    delays: np.ndarray  # likewise
    is_lif: bool
    membrane: Membrane
    normal: np.ndarray  # the quantiles of the membrane's noise
    state: np.ndarray  # (rows, neurons)
    head: np.ndarray  # (1,) the place in the ring of this step's input


def pack_timing(network: Network, wiring: Wiring, real: np.ndarray) -> Uneven | None:
    """Convert a network's timing mismatch to the kernel's layout, or return None if it has none.

    ``real`` lists the places of the neurons that are not padding.
    """
    timing, sizes, width = network.timing, network.sizes, int(wiring.starts[-1])
    if timing is None:
        return None

    def in_padded_layout(values: torch.Tensor) -> np.ndarray:
        wide = simd.aligned_zeros((*values.shape[:-1], width), np.float32)
        wide[..., real] = values.detach().to("cpu", torch.float32).numpy()
        return wide

    weights = simd.aligned_zeros(wiring.weights.shape, np.float32)
    delays = simd.aligned_zeros(wiring.weights.shape, np.uint8)
    for post, pre, offset in wiring.projections.tolist():
        for packed, given in (weights, network.weights), (delays, timing.delays):
            rows = torch.from_numpy(packed)[:, offset : offset + sizes[pre] * padded(sizes[post])]
            rows.view(network.batch, sizes[pre], -1)[:, :, : sizes[post]] = given[post, pre].mT
    return Uneven(
        bias=in_padded_layout(torch.cat(list(network.biases), dim=1)),
        refractory=in_padded_layout(timing.refractory),
        psps=in_padded_layout(timing.psps.transpose(0, 1)),
        weights=weights,
        delays=delays,
        is_lif=timing.is_lif,
        membrane=membrane_of(network.tau_ref),
        normal=normal_table(),
        state=np.empty((_COMING + timing.longest_delay + 1, width), np.float32),
        head=np.zeros(1, np.int64),
    )


def with_own_state(uneven: Uneven) -> Uneven:
    state = simd.aligned_zeros(uneven.state.shape, np.float32)
    return uneven._replace(state=state, head=simd.aligned_zeros(1, np.int64))


@inlined
def restart(uneven: Uneven, network: int) -> None:
    rows, neurons = uneven.state.shape
    for row in range(rows):
        for i in range(neurons):
            uneven.state[row, i] = uneven.bias[network, i] if row == _VOLTAGE else 0


@inlined
def _send(wiring: Wiring, uneven: Uneven, network: int, spikes: Any, known: int) -> None:
    """Work out each neuron's present PSP from the ``known`` rows before ``spikes``, and send it."""
    (_, lags, neurons), ring, head = uneven.psps.shape, len(uneven.state) - _COMING, uneven.head[0]
    psps = pointer(uneven.psps, network * lags * neurons)
    sent = pointer(uneven.state, _SENT * neurons)
    for i in range(0, neurons, LANES):
        total = full(0, np.float32, LANES)
        for lag in range(min(lags, known)):
            spike = convert(load(spikes, i - (lag + 1) * neurons, LANES), np.float32)
            total = total + spike * load(psps, lag * neurons + i, LANES)
        store(sent, i, total)

    starts, sizes = pointer(wiring.starts, 0), pointer(wiring.sizes, 0)
    for index in range(len(wiring.projections)):
        projection = pointer(wiring.projections, 3 * index)
        post, pre = projection[0], projection[1]
        for sender in range(sizes[pre]):
            value = sent[starts[pre] + sender]
            if value == 0:
                continue
            at = network * uneven.weights.shape[1] + projection[2]
            at += sender * (starts[post + 1] - starts[post])
            weights, delays = pointer(uneven.weights, at), pointer(uneven.delays, at)
            coming = pointer(uneven.state, _COMING * neurons + starts[post])
            if ring == 1:
                for i in range(0, sizes[post], LANES):
                    store(coming, i, load(coming, i, LANES) + load(weights, i, LANES) * value)
                continue
            for i in range(sizes[post]):
                place = head + np.int64(delays[i])
                place = place - ring if place >= ring else place
                coming[place * neurons + i] += weights[i] * value


@inlined
def advance_unevenly(
    wiring: Wiring, uneven: Uneven, network: int, key: Any, spikes: Any, known: int, replay: bool
) -> None:
    """Write one step's spikes to ``spikes``, or with ``replay`` take them from there."""
    _send(wiring, uneven, network, spikes, known)
    (rows, neurons), head, cell = uneven.state.shape, uneven.head[0], uneven.membrane
    bias, keys = pointer(uneven.bias, network * neurons), pointer(wiring.keys, 0)
    refractory = pointer(uneven.refractory, network * neurons)
    rest = pointer(uneven.state, _REST * neurons)
    voltage = pointer(uneven.state, _VOLTAGE * neurons)
    arriving = pointer(uneven.state, (_COMING + head) * neurons)
    midpoint = firing.midpoint_of(wiring.tau_ref)
    for i in range(0, neurons, LANES):
        u = load(bias, i, LANES) + load(arriving, i, LANES)
        store(arriving, i, full(0, np.float32, LANES))
        v, waiting = load(voltage, i, LANES), load(rest, i, LANES)
        own = load(refractory, i, LANES)
        if uneven.is_lif:
            v = v * cell.decay + u * (1 - cell.decay)
            if not replay:
                table, scratch = pointer(uneven.normal, 0), pointer(uneven.state, _NOISE * neurons)
                kick = normal(load(keys, i, LANES), hash_counter(key, 0), table, scratch)
                v = v + kick * cell.noise
            chance = convert(v > cell.threshold, np.float32)
        else:
            chance = firing.probability(firing.odds_of(firing.exponent_of(u, midpoint)))
        if replay:
            spike = load(spikes, i, LANES) > 0
        else:  # Padding has no refractory time.
            is_drawn = uniform(load(keys, i, LANES), key) < chance * firing.readiness(waiting)
            spike = is_drawn & (own > 0.0)
            store(spikes, i, convert(spike, np.uint8))
        store(rest, i, firing.rested_unevenly(waiting, spike, own))
        store(voltage, i, where(spike, cell.reset, v))
    uneven.head[0] = 0 if _COMING + head == rows - 1 else head + 1
