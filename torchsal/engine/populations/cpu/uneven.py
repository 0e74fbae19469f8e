"""One step of neurons and synapses that each have their own timing.

No two PSPs are alike, so a sender adds its row of weights on every step that its PSP lasts.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import firing, inlined
from torchsal.engine.kernels.firing import LANES, UnevenLaw
from torchsal.engine.kernels.rows import aligned_zeros, floats, padded
from torchsal.engine.kernels.simd import convert, full, load, pointer, store, where
from torchsal.engine.populations.cpu.even import Wiring
from torchsal.engine.populations.network import Network

# The rows of a replica's state. The ring of coming input takes the rest.
_REST, _VOLTAGE, _SENT, _NOISE, _COMING = range(5)


class Timing(NamedTuple):
    """A network's ``timing``, laid out like the wiring, and the changing state of one replica."""

    bias: np.ndarray  # (batch, neurons)
    refractory: np.ndarray  # (batch, neurons)
    psps: np.ndarray  # (batch, lags, neurons)
    weights: np.ndarray  # (batch, ...) floats, one row for each sender
    delays: np.ndarray  # likewise
    law: UnevenLaw
    state: np.ndarray  # (rows, neurons)
    head: np.ndarray  # (1,) the place in the ring of this step's input


def pack(network: Network, wiring: Wiring, real: np.ndarray) -> Timing:
    """Convert a network to the kernel's layout, in which its neurons have the places ``real``."""
    assert network.timing
    timing, sizes, width = network.timing, network.sizes, int(wiring.starts[-1])

    def in_padded_layout(values: Tensor) -> np.ndarray:
        wide = aligned_zeros((*values.shape[:-1], width), np.float32)
        wide[..., real] = floats(values)
        return wide

    weights = aligned_zeros(wiring.weights.shape, np.float32)
    delays = aligned_zeros(wiring.weights.shape, np.uint8)
    for post, pre, offset in wiring.projections.tolist():
        for packed, given in (weights, network.weights), (delays, timing.delays):
            rows = torch.from_numpy(packed)[:, offset : offset + sizes[pre] * padded(sizes[post])]
            rows.view(network.batch, sizes[pre], -1)[:, :, : sizes[post]] = given[post, pre].mT
    return Timing(
        bias=in_padded_layout(torch.cat(list(network.biases), dim=1)),
        refractory=in_padded_layout(timing.refractory),
        psps=in_padded_layout(timing.psps.transpose(0, 1)),
        weights=weights,
        delays=delays,
        law=UnevenLaw.of(network.tau_ref, timing.is_lif),
        state=np.empty((_COMING + timing.longest_delay + 1, width), np.float32),
        head=np.zeros(1, np.int64),
    )


def with_own_state(timing: Timing) -> Timing:
    state = aligned_zeros(timing.state.shape, np.float32)
    return timing._replace(state=state, head=aligned_zeros(1, np.int64))


@inlined
def restart(timing: Timing, network: int) -> None:
    rows, neurons = timing.state.shape
    for row in range(rows):
        for i in range(neurons):
            timing.state[row, i] = timing.bias[network, i] if row == _VOLTAGE else 0


@inlined
def _send(wiring: Wiring, timing: Timing, network: int, spikes: Any, known: int) -> None:
    """Work out each neuron's present PSP from the ``known`` rows before ``spikes``, and send it."""
    (_, lags, neurons), ring, head = timing.psps.shape, len(timing.state) - _COMING, timing.head[0]
    psps = pointer(timing.psps, network * lags * neurons)
    sent = pointer(timing.state, _SENT * neurons)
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
            at = network * timing.weights.shape[1] + projection[2]
            at += sender * (starts[post + 1] - starts[post])
            weights, delays = pointer(timing.weights, at), pointer(timing.delays, at)
            coming = pointer(timing.state, _COMING * neurons + starts[post])
            if ring == 1:
                for i in range(0, sizes[post], LANES):
                    store(coming, i, load(coming, i, LANES) + load(weights, i, LANES) * value)
                continue
            for i in range(sizes[post]):
                place = head + np.int64(delays[i])
                place = place - ring if place >= ring else place
                coming[place * neurons + i] += weights[i] * value


@inlined
def advance(
    wiring: Wiring, timing: Timing, network: int, key: Any, spikes: Any, known: int, replay: bool
) -> None:
    """Write one step's spikes to ``spikes``, or with ``replay`` take them from there."""
    _send(wiring, timing, network, spikes, known)
    (rows, neurons), head, law = timing.state.shape, timing.head[0], timing.law
    bias, keys = pointer(timing.bias, network * neurons), pointer(wiring.keys, 0)
    refractory = pointer(timing.refractory, network * neurons)
    state = pointer(timing.state, 0)
    rest, voltage = pointer(state, _REST * neurons), pointer(state, _VOLTAGE * neurons)
    arriving, scratch = pointer(state, (_COMING + head) * neurons), pointer(state, _NOISE * neurons)
    for i in range(0, neurons, LANES):
        u = load(bias, i, LANES) + load(arriving, i, LANES)
        store(arriving, i, full(0, np.float32, LANES))
        v = firing.integrate(law, u, load(voltage, i, LANES))
        waiting, own = load(rest, i, LANES), load(refractory, i, LANES)
        if replay:
            spike = load(spikes, i, LANES) > 0
        else:
            spike, v = firing.draw(law, v, waiting, load(keys, i, LANES), key, scratch)
            spike = spike & (own > 0.0)  # Padding has no refractory time.
            store(spikes, i, convert(spike, np.uint8))
        store(rest, i, firing.rested_unevenly(waiting, spike, own))
        store(voltage, i, where(spike, law.membrane.reset, v))
    timing.head[0] = 0 if _COMING + head == rows - 1 else head + 1
