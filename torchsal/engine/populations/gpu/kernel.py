"""The Triton kernel for tiles.

A program loads one tile's weights once, keeps the spikes of ``LANES`` replicas in registers as
``(neurons, replicas)``, and stores G once. Each step is four matrix products in float16, summed in
float32: two for the potentials, and two for the pairs. Spikes are 0 or 1, so the pairs are exact.

The kernel takes nearly all registers that a thread can have. That is why its shapes are fixed, and
the host pads: masks and strides would stay in registers through the loop, and spill. No number is
specialised either, so it is compiled once for each value of ``TERMS``, whatever the request.
"""

import triton
import triton.language as tl

from torchsal.engine.gpu.masks import as_mask
from torchsal.engine.gpu.noise import hash_counter, uniform

_LOG2_E = tl.constexpr(1.4426950408889634)


@triton.jit
def _inputs(weights, biases, psp):
    """Return a side's weights in float16, and what turns their sums into log2 of τ·exp(−u).

    Each neuron's weights are divided by a power of two that takes the largest near the top of
    float16's range. So none overflows, and each keeps 11 bits unless it is 2²⁸ times smaller than
    that. Equal entries of W and B are rounded alike, which leaves B = W the fixed point.
    """
    peaks = tl.maximum(tl.max(tl.abs(weights), axis=1), 1.0)
    powers = (peaks.to(tl.int32, bitcast=True) & 0x7F800000).to(tl.float32, bitcast=True)
    units = powers[:, None] * 2.0**-14
    return (weights / units).to(tl.float16), units * (-_LOG2_E * psp), 1 - _LOG2_E * biases[:, None]


@triton.jit
def _fire(inputs, sent, ready, key, places):
    """Draw one side's spikes: a neuron that is ``ready`` fires with the chance σ(u − ln τ)."""
    weights, slopes, offsets = inputs
    odds_against = tl.exp2(tl.minimum(tl.dot(weights, sent) * slopes + offsets, 64.0))
    draws = uniform(key, places)
    return tl.where(draws + draws * odds_against < 1, ready, 0)


@triton.jit(do_not_specialize=["splits", "per_split", "settling", "start", "stretch", "seed"])
def run_tiles(
    to_short,
    to_long,
    biases,
    all_steps,
    state,
    g,
    rates,
    splits: tl.int32,
    per_split: tl.int32,
    settling: tl.int32,
    start: tl.int64,
    stretch: tl.int32,
    seed: tl.int64,
    psp: tl.float32,
    window: tl.float32,
    TERMS: tl.constexpr,
    SHORT: tl.constexpr,
    LONG: tl.constexpr,
    LANES: tl.constexpr,
):
    """Run each tile from the step ``start`` on, for ``stretch`` steps or until its own end.

    The programs go through the tiles, their splits, and the groups of ``LANES`` replicas in each.
    Each stores its own part of the rates and of G, which has ``TERMS`` = 0, 1 or 2 terms. Names
    that end in ``_s`` belong to the short side, and those in ``_l`` to the long one.
    """
    program, groups = tl.program_id(0).to(tl.int64), tl.cdiv(per_split, LANES)
    tile, index_s, index_l = program // (splits * groups), tl.arange(0, SHORT), tl.arange(0, LONG)
    total = tl.load(all_steps + tile)
    steps = tl.minimum(tl.maximum(total - start, 0), stretch).to(tl.int32)

    synapses, biases = index_s[:, None] * LONG + index_l[None], biases + tile * (LONG + SHORT)
    weights_s = tl.load(to_short + tile * SHORT * LONG + synapses, as_mask(steps > 0), 0.0)
    weights_l = tl.load(to_long + tile * SHORT * LONG + synapses, as_mask(steps > 0), 0.0)
    inputs_s = _inputs(weights_s, tl.load(biases + LONG + index_s), psp)
    inputs_l = _inputs(tl.trans(weights_l), tl.load(biases + index_l), psp)

    # A replica's state is two rows of spikes: those of the step before the last, and of the last.
    lanes, row = tl.arange(0, LANES)[None], LONG + SHORT
    cells_l, cells_s = lanes * 2 * row + index_l[:, None], lanes * 2 * row + LONG + index_s[:, None]
    state += program * LANES * 2 * row
    before_s, last_s = tl.load(state + cells_s), tl.load(state + row + cells_s)
    before_l, last_l = tl.load(state + cells_l), tl.load(state + row + cells_l)
    before_s, last_s = before_s.to(tl.float16), last_s.to(tl.float16)
    before_l, last_l = before_l.to(tl.float16), last_l.to(tl.float16)

    stream = hash_counter(seed, program)
    exists = (program % groups * LANES + lanes < per_split).to(tl.float16)
    counts_s, counts_l = tl.zeros((SHORT, LANES), tl.float16), tl.zeros((LONG, LANES), tl.float16)
    acausal, causal = tl.zeros((SHORT, LONG), tl.float32), tl.zeros((SHORT, LONG), tl.float32)
    t = tl.where(steps > 0, -settling, 0)
    while t < steps:  # Triton 3.6's interpreter cannot run a range with such bounds.
        # Spikes are counted one step late. If they went into a product in the step that draws
        # them, Triton would lay both products out alike, and pairs of warps would do the same work.
        if t > 0:
            counts_s += last_s
            counts_l += last_l
            if TERMS > 0:
                acausal = tl.dot(before_s, tl.trans(last_l), acausal)
                causal = tl.dot(last_s, tl.trans(before_l), causal)
        key, before_s, before_l = hash_counter(stream, start + t), last_s, last_l
        # This always holds. On sm_80 it keeps the two sides' layouts apart, for the same reason.
        if steps > 0:
            last_s = _fire(inputs_s, before_l, exists - before_s, key, cells_s)
        last_l = _fire(inputs_l, before_s, exists - before_l, key, cells_l)
        t += 1
    counts_s += last_s
    counts_l += last_l
    if TERMS > 0:
        acausal = tl.dot(before_s, tl.trans(last_l), acausal)
        causal = tl.dot(last_s, tl.trans(before_l), causal)

    tl.store(state + cells_s, before_s != 0)
    tl.store(state + cells_l, before_l != 0)
    tl.store(state + row + cells_s, last_s != 0)
    tl.store(state + row + cells_l, last_l != 0)
    per_step = tl.where(steps > 0, 1 / tl.maximum(total * per_split, 1).to(tl.float32), 0)
    rates += program * (LONG + SHORT)
    tl.store(rates + index_l, tl.sum(counts_l.to(tl.float32), 1) * (per_step / splits))
    tl.store(rates + LONG + index_s, tl.sum(counts_s.to(tl.float32), 1) * (per_step / splits))
    if TERMS == 1:
        acausal -= causal
    if TERMS > 0:
        tl.store(g + program * SHORT * LONG + synapses, acausal * (window * per_step))
    if TERMS == 2:
        g += tl.num_programs(0).to(tl.int64) * SHORT * LONG
        tl.store(g + program * SHORT * LONG + synapses, causal * (window * per_step))
