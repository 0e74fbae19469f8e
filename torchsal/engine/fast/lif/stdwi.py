"""The two populations of STDWI, in steps of 0.25 ms. docs/rdd-stdwi.md has the equations."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchsal.engine.fast.helpers.compiled import inlined, kernel
from torchsal.engine.fast.helpers.simd import aligned_zeros, bits, convert, full, pointer, where
from torchsal.engine.fast.lif import strips
from torchsal.engine.fast.lif.strips import LANES, TINY, get, put, run_strips

_PSP_SLOW, _PSP_FAST, _TRACE_FAST, _TRACE_SLOW = (math.exp(-0.25 / tau) for tau in (10, 3, 10, 200))
_LANE_BITS = 1 << np.arange(LANES, dtype=np.int32)


def infer_weights(
    weight: np.ndarray,
    estimate: np.ndarray,
    stimulus: Iterable[np.ndarray],
    lr: float,
    decay: float,
    tally: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    n_out, n_in = weight.shape
    weights, estimates = strips.to_strips(weight), strips.to_strips(estimate.T)
    lower = aligned_zeros((strips.strip_count(n_in), 3, LANES), np.float64)
    upper = aligned_zeros((strips.strip_count(n_out), 3, LANES), np.float64)
    traces = aligned_zeros((len(lower), 2, LANES), np.float64)
    totals = np.zeros(n_out, np.int64)
    for counts in stimulus:
        below, above = (strips.new_masks(len(states), counts.shape[1]) for states in (lower, upper))
        run_strips(_run_lower, len(lower), lower, counts, below)
        arriving = strips.by_step(below)
        if tally is not None:
            tally += len(arriving[1])
        run_strips(_run_upper, len(upper), upper, weights, arriving, above)
        edges, fired = strips.by_step(above)
        run_strips(_learn, len(lower), traces, estimates, below, edges, fired, lr, decay)
        totals += np.bincount(fired, minlength=n_out)
    return strips.from_strips(estimates, n_in).T, totals


@inlined
def _advance(v: Any, slow: Any, fast: Any, arriving: Any) -> tuple[Any, Any, Any, Any]:
    """One step of a neuron and of its input's two exponentials. The voltage sees the old input."""
    v = v * 0.975 + (slow - fast) * (0.0125 / 7)
    spiked = v > strips.BELOW_THRESHOLD
    arriving = arriving + TINY
    return where(spiked, -1.0, v), slow * _PSP_SLOW + arriving, fast * _PSP_FAST + arriving, spiked


@inlined
def _keep(state: Any, v: Any, slow: Any, fast: Any) -> None:
    put(state, 0, v)
    put(state, 1, slow)
    put(state, 2, fast)


@kernel
def _run_lower(strip: int, states: np.ndarray, counts: np.ndarray, spikes: np.ndarray) -> None:
    state, drive = pointer(states[strip], 0), pointer(counts[strip], 0)
    v, slow, fast = get(state, 0), get(state, 1), get(state, 2)
    for step in range(spikes.shape[1]):
        arriving = convert(get(drive, step), np.float64) * 10.0
        v, slow, fast, spiked = _advance(v, slow, fast, arriving)
        spikes[strip, step] = bits(spiked)
    _keep(state, v, slow, fast)


@kernel
def _run_upper(
    strip: int, states: np.ndarray, weights: np.ndarray, below: strips.Events, spikes: np.ndarray
) -> None:
    edges, senders = below
    state, weight = pointer(states[strip], 0), pointer(weights[strip], 0)
    v, slow, fast = get(state, 0), get(state, 1), get(state, 2)
    for step in range(spikes.shape[1]):
        arriving = strips.summed_weights(weight, pointer(senders, 0), edges[step], edges[step + 1])
        v, slow, fast, spiked = _advance(v, slow, fast, arriving)
        spikes[strip, step] = bits(spiked)
    _keep(state, v, slow, fast)


@kernel
def _learn(
    strip: int,
    traces: np.ndarray,
    estimates: np.ndarray,
    spikes: np.ndarray,
    edges: np.ndarray,
    fired: np.ndarray,
    lr: float,
    decay: float,
) -> None:
    """Follow the traces of a lower strip, and read them at each spike of an upper neuron."""
    trace, estimate = pointer(traces[strip], 0), pointer(estimates[strip], 0)
    fast, slow, lane_bits = get(trace, 0), get(trace, 1), get(pointer(_LANE_BITS, 0), 0)
    for step in range(spikes.shape[1]):
        fast, slow = fast * _TRACE_FAST + TINY, slow * _TRACE_SLOW + TINY
        if spikes[strip, step]:
            own = (full(spikes[strip, step], np.int32, LANES) & lane_bits) > 0
            fast, slow = where(own, fast + 1.0, fast), where(own, slow + 0.05, slow)
        for event in range(edges[step], edges[step + 1]):
            old = get(estimate, fired[event])
            put(estimate, fired[event], old + (fast - slow - old * decay) * lr)
    put(trace, 0, fast)
    put(trace, 1, slow)
