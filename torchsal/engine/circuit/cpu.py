"""``circuit`` in a kernel, whose plasticity runs only at spikes.

All neurons lie in one row: the populations from the input up, and then an interneuron for each
neuron above the first hidden layer, in the same order. Potentials change by a row of weights when
a rectangular PSP starts or ends.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from torchsal.engine.circuit import (
    ALIGN,
    LEARN,
    LEARN_AND_COPY,
    ON_ACAUSAL,
    ON_CAUSAL,
    ON_COPY,
    ON_WEIGHT,
    REST,
    Circuit,
)
from torchsal.engine.kernels import firing, inlined, kernel
from torchsal.engine.kernels.firing import TINY, balance, exponent_of, odds_of, rested, spikes_of
from torchsal.engine.kernels.noise import hash_counter, neuron_keys, uniform
from torchsal.engine.kernels.rows import aligned_zeros, append_bits, padded
from torchsal.engine.kernels.simd import bits, convert, load, pointer, store
from torchsal.engine.kernels.threads import run_long

LANES = 4

# The rows of the table of neurons. The first three are set for each pattern.
_BIAS, _NUDGE, _TARGET = range(3)
_BASAL, _APICAL, _BASAL_SUM, _SOMA_SUM, _ERROR, _TRACE, _NET, _TOTAL = range(3, 11)
_NEURON_STEPS_PER_CALL = 2**22
# The bias of the padding, and of interneurons that are cut off.
_SILENT = -1e3


class _Packed(NamedTuple):
    starts: np.ndarray  # (populations + 1,) the first neuron of each, and the first interneuron
    offsets: np.ndarray  # (layers,) where each layer begins among the weights
    weights: np.ndarray  # each layer as (in, out), so that a sender's row is contiguous
    feedbacks: np.ndarray  # each layer as (out, in), likewise
    factors: np.ndarray  # (4, synapses) laid out like the feedbacks, or empty
    lrs: np.ndarray  # (layers,)
    bias_lrs: np.ndarray  # (layers,), or empty
    sal_lr: float
    apical: float
    tau_ref: int
    span: int
    mode: int


def present(
    circuit: Circuit, voltages: np.ndarray, targets: np.ndarray | None, seeds: Sequence[int]
) -> np.ndarray:
    packed, bias = _pack(circuit), np.concatenate(circuit.biases)
    starts = packed.starts
    outputs, width = slice(starts[-2], starts[-1]), padded(2 * starts[-1] - starts[2], LANES)
    readouts = np.empty((len(voltages), len(circuit.biases[-1])))

    def show(first: int, end: int, stop: np.ndarray) -> None:
        for number in range(first, end):
            table = aligned_zeros((_TOTAL + 1, width), np.float64)
            twins = bias[:0] if circuit.mode == ALIGN else bias[starts[2] - starts[1] :]
            given = np.concatenate([voltages[number], bias, twins])
            table[_BIAS], table[_BIAS, : len(given)] = _SILENT, given
            if targets is not None:
                table[_NUDGE, outputs], table[_TARGET, outputs] = circuit.nudge, targets[number]
            means = _run_pattern(packed, table, circuit.steps, seeds[number], stop)
            readouts[number] = means[outputs]
            if circuit.mode != REST:
                bias[:] = table[_BIAS, starts[1] : starts[-1]]
                circuit.clip(packed.weights, packed.feedbacks, bias)

    if circuit.mode == REST and len(seeds) > 1:  # Nothing learns, so the patterns are independent.
        show(0, 1, np.zeros(1, np.uint8))  # This compiles the kernel where Ctrl-C can reach it.
        run_long(lambda first, end, stop: show(first + 1, end + 1, stop), len(seeds) - 1)
        return readouts
    show(0, len(seeds), np.zeros(1, np.uint8))
    for old, new in zip(circuit.biases, np.split(bias, starts[2:-1] - starts[1]), strict=True):
        old[:] = new
    layers = zip(packed.offsets, circuit.weights, circuit.feedbacks, strict=True)
    for start, weight, feedback in layers:
        own = slice(start, start + weight.size)
        weight[:] = packed.weights[own].reshape(weight.T.shape).T
        feedback[:] = packed.feedbacks[own].reshape(feedback.shape)
    return readouts


def _pack(circuit: Circuit) -> _Packed:
    factors = [each.reshape(4, -1) for each in circuit.factors or [np.empty((4, 0))]]
    return _Packed(
        starts=np.array(list(accumulate(circuit.widths, initial=0))),
        offsets=np.array(list(accumulate((w.size for w in circuit.weights[:-1]), initial=0))),
        weights=np.concatenate([each.T.ravel() for each in circuit.weights]),
        feedbacks=np.concatenate([each.ravel() for each in circuit.feedbacks]),
        factors=np.concatenate(factors, axis=1),
        lrs=np.array(circuit.lrs, np.float64),
        bias_lrs=np.array(circuit.bias_lrs or [], np.float64),
        sal_lr=float(circuit.sal_lr),
        apical=float(circuit.apical),
        tau_ref=circuit.tau_ref,
        span=circuit.span,
        mode=circuit.mode,
    )


def _run_pattern(
    circuit: _Packed, table: np.ndarray, steps: int, seed: int, stop: np.ndarray
) -> np.ndarray:
    """Run one pattern, and return each neuron's mean potential after the first span."""
    width, starts = table.shape[1], circuit.starts
    rings = aligned_zeros((circuit.span, 2, width), np.float32)
    rest, keys = aligned_zeros(width, np.int32), neuron_keys(width)
    levels = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    share = max(_NEURON_STEPS_PER_CALL // width, 1)  # so that Ctrl-C need not wait long
    for first in range(0, steps, share):
        if stop[0]:
            break
        end = min(first + share, steps)
        _advance(circuit, table, rings, rest, keys, levels, np.uint64(seed), first, end)
    return table[_TOTAL] / (steps - circuit.span)


@inlined
def _rate(potential: Any, midpoint: float) -> Any:
    return firing.probability(odds_of(exponent_of(potential, midpoint)))


@inlined
def _slide(sums: Any, ring: Any, i: int, value: Any) -> Any:
    """Put a value in a ring of recent ones, and return their sum."""
    rounded = convert(value, np.float32)
    change = convert(rounded, np.float64) - convert(load(ring, i, LANES), np.float64)
    store(ring, i, rounded)
    total = load(sums, i, LANES) + change
    store(sums, i, total)
    return total


@inlined
def _send(circuit: _Packed, cells: Any, width: int, levels: Any, neuron: int, sign: float) -> None:
    """Start (+1) or end (−1) a neuron's PSP."""
    starts, offsets = pointer(circuit.starts, 0), pointer(circuit.offsets, 0)
    top = len(circuit.offsets)
    twins = starts[top + 1] - starts[2]
    if neuron >= starts[top + 1]:
        neuron, sign = neuron - twins, -sign
    elif levels[neuron] < top:
        level = levels[neuron]
        count = starts[level + 2] - starts[level + 1]
        row = pointer(circuit.weights, offsets[level] + (neuron - starts[level]) * count)
        basal = pointer(cells, _BASAL * width + starts[level + 1])
        for o in range(count):
            basal[o] += sign * row[o]
        for o in range(count if level else 0):
            basal[twins + o] += sign * row[o]
    level = levels[neuron]
    if level > 1:
        cells[_NET * width + neuron] += sign
        count = starts[level] - starts[level - 1]
        row = pointer(circuit.feedbacks, offsets[level - 1] + (neuron - starts[level]) * count)
        apical = pointer(cells, _APICAL * width + starts[level - 1])
        for i in range(count):
            apical[i] += sign * row[i]


@inlined
def _synapse(circuit: _Packed, layer: int, upper: int, lower: int) -> int:
    """Return the index of a synapse among the feedback weights."""
    starts, first = pointer(circuit.starts, layer), pointer(circuit.offsets, 0)[layer]
    return first + (upper - starts[1]) * (starts[1] - starts[0]) + lower - starts[0]


@inlined
def _scaled(circuit: _Packed, kind: int, synapse: int, change: float) -> float:
    synapses = circuit.factors.shape[1]
    return change * pointer(circuit.factors, kind * synapses)[synapse] if synapses else change


@inlined
def _shift_feedback(
    circuit: _Packed,
    cells: Any,
    width: int,
    layer: int,
    upper: int,
    lower: int,
    kind: int,
    change: float,
) -> None:
    """Change one B, and with it a PSP that is passing through."""
    synapse = _synapse(circuit, layer, upper, lower)
    change = _scaled(circuit, kind, synapse, change)
    pointer(circuit.feedbacks, 0)[synapse] += change
    cells[_APICAL * width + lower] += change * cells[_NET * width + upper]


@inlined
def _learn(circuit: _Packed, cells: Any, width: int, level: int, neuron: int) -> None:
    """Apply ΔW = η · error to a neuron's outgoing weights when it fires, before its PSP begins."""
    starts, lr = pointer(circuit.starts, level), pointer(circuit.lrs, 0)[level]
    count = starts[2] - starts[1]
    start = pointer(circuit.offsets, 0)[level] + (neuron - starts[0]) * count
    row, errors = pointer(circuit.weights, start), pointer(cells, _ERROR * width + starts[1])
    if circuit.factors.shape[1]:
        for o in range(count):
            synapse = _synapse(circuit, level, starts[1] + o, neuron)
            row[o] += _scaled(circuit, ON_WEIGHT, synapse, lr * errors[o])
    else:  # Without the factors, which lie in another order, this loop is vectorised.
        for o in range(count):
            row[o] += lr * errors[o]
    for o in range(count if level and circuit.mode == LEARN_AND_COPY else 0):
        change = lr * errors[o]
        _shift_feedback(circuit, cells, width, level, starts[1] + o, neuron, ON_COPY, change)


@inlined
def _learn_biases(circuit: _Packed, cells: Any, width: int, levels: Any) -> None:
    """Move each bias by its neuron's error. An interneuron's stays that of its twin."""
    starts, top = pointer(circuit.starts, 0), len(circuit.offsets)
    for i in range(starts[1], starts[top + 1]):
        change = circuit.bias_lrs[levels[i] - 1] * cells[_ERROR * width + i]
        cells[_BIAS * width + i] += change
        if i >= starts[2]:
            cells[_BIAS * width + i + starts[top + 1] - starts[2]] += change


@inlined
def _align(circuit: _Packed, cells: Any, width: int, level: int, neuron: int) -> None:
    """Apply SAL when a neuron fires: pair the spike with the earlier ones across each B.

    B leads to the lower neuron, so the pair is acausal if the upper one fires now, and else causal.
    """
    starts, traces = pointer(circuit.starts, 0), pointer(cells, _TRACE * width)
    if level > 1:
        for i in range(starts[level - 1], starts[level]):
            change = circuit.sal_lr * balance(traces[i], 0.0)
            _shift_feedback(circuit, cells, width, level - 1, neuron, i, ON_ACAUSAL, change)
    if 0 < level < len(circuit.offsets):
        for o in range(starts[level + 1], starts[level + 2]):
            change = circuit.sal_lr * balance(0.0, traces[o])
            _shift_feedback(circuit, cells, width, level, o, neuron, ON_CAUSAL, change)


@kernel
def _advance(
    circuit: _Packed,
    table: np.ndarray,
    rings: np.ndarray,
    rest: np.ndarray,
    keys: np.ndarray,
    levels: np.ndarray,
    seed: np.uint64,
    first: int,
    end: int,
) -> None:
    """Run the steps from ``first`` up to ``end`` of one pattern.

    A step updates the potentials and their running means over ``span`` steps, and draws the spikes.
    It then ends the PSPs that have run out, applies the mode's plasticity at each spike, and only
    then starts the new PSPs.
    """
    width, span, mode = table.shape[1], circuit.span, circuit.mode
    cells, level_of, resting = pointer(table, 0), pointer(levels, 0), pointer(rest, 0)
    basal_sums, soma_sums = pointer(cells, _BASAL_SUM * width), pointer(cells, _SOMA_SUM * width)
    fired, ended = np.empty(width, np.int64), np.empty(width, np.int64)
    tau, decay = circuit.tau_ref, math.exp(-1 / circuit.tau_ref)
    midpoint = math.log(tau)
    outputs, interneurons = circuit.starts[-2], circuit.starts[-1]
    slot, per_step = first % span, 1 / span

    for t in range(first, end):
        key, ring = hash_counter(seed, t), pointer(rings, slot * 2 * width)
        slot = 0 if slot == span - 1 else slot + 1
        settled = t >= span
        share = per_step if settled else 1 / (t + 1)
        spikes = endings = 0
        for i in range(0, width, LANES):
            bias = load(cells, _BIAS * width + i, LANES)
            basal = load(cells, _BASAL * width + i, LANES)
            predicted = bias + _slide(basal_sums, ring, i, basal) * share
            nudge = load(cells, _TARGET * width + i, LANES) - predicted
            soma = bias + basal + nudge * load(cells, _NUDGE * width + i, LANES)
            soma = soma + load(cells, _APICAL * width + i, LANES) * circuit.apical
            _slide(soma_sums, pointer(ring, width), i, soma)
            if settled:
                store(cells, _TOTAL * width + i, load(cells, _TOTAL * width + i, LANES) + soma)
            waiting = load(resting, i, LANES)
            draw = uniform(load(pointer(keys, 0), i, LANES), key)
            spike = spikes_of(exponent_of(soma, midpoint), draw, waiting)
            store(resting, i, rested(waiting, spike, tau))
            spikes = append_bits(pointer(fired, 0), spikes, bits(spike), i)
            ends = (waiting > 0) & (waiting < 2)
            endings = append_bits(pointer(ended, 0), endings, bits(ends), i)

        for k in range(endings):
            _send(circuit, cells, width, level_of, ended[k], -1.0)
        biases_learn = len(circuit.bias_lrs) > 0 and t % tau == 0
        has_senders = spikes > 0 and fired[0] < outputs
        if settled and LEARN <= mode <= LEARN_AND_COPY and (has_senders or biases_learn):
            for i in range(circuit.starts[1] // LANES * LANES, interneurons, LANES):
                bias = load(cells, _BIAS * width + i, LANES)
                predicted = bias + load(basal_sums, i, LANES) * share
                actual = load(soma_sums, i, LANES) * share
                error = _rate(actual, midpoint) - _rate(predicted, midpoint)
                store(cells, _ERROR * width + i, convert(error, np.float64))
            for k in range(spikes):
                if fired[k] < outputs:
                    _learn(circuit, cells, width, level_of[fired[k]], fired[k])
            if biases_learn:
                _learn_biases(circuit, cells, width, level_of)
        if mode == ALIGN:
            for k in range(spikes):
                _align(circuit, cells, width, level_of[fired[k]], fired[k])
            for i in range(0, interneurons, LANES):
                fresh = convert(load(resting, i, LANES) > tau - 2, np.float64)
                trace = load(cells, _TRACE * width + i, LANES)
                store(cells, _TRACE * width + i, (trace + fresh) * decay + TINY)
        for k in range(spikes):
            _send(circuit, cells, width, level_of, fired[k], 1.0)
