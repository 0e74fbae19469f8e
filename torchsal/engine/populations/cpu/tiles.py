"""A faster kernel for the tiles of SAL.

A tile's latest spikes fit in three 64-bit masks, and each potential fits in 16 bits, so a vector
holds twice as many neurons as in the general kernel. A row of spikes has one byte for each neuron:
``LONG`` for the long side, then ``SHORT`` for the short side.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.kernels import inlined, kernel
from torchsal.engine.kernels.firing import balance
from torchsal.engine.kernels.noise import hash_counter, neuron_keys, uniform_shorts
from torchsal.engine.kernels.rows import aligned_zeros
from torchsal.engine.kernels.simd import (
    bits,
    convert,
    full,
    high_product,
    load,
    lowest_bit,
    pointer,
    reinterpret,
    store,
    where,
)
from torchsal.engine.kernels.threads import run_briefly, run_long
from torchsal.engine.populations.cpu.runs import Runs, record
from torchsal.engine.populations.network import Activity, Plan
from torchsal.engine.populations.tiles import LONG, SHORT, g_of_pairs, short_side
from torchsal.neuron import values_of

ALL = SHORT + LONG
_SYNAPSES = SHORT * LONG
# A neuron fires on every other step at most, so a block's counts fit in a signed byte.
_BLOCK = 252
# A potential in 16 bits counts in these parts of 1, and stays this near to ln τ.
_FIXED_ONE, _FIXED_RANGE = 512, 63.0
# Each run takes the memory of a whole tile, which a large batch of tiny networks could not afford.
_FEWEST_SYNAPSES = 512
# If every neuron's absolute weights add up to less than this, rounding would lose too much.
_WEAKEST_INPUT = 0.5
# Up to this many steps take about half a second, for which Ctrl-C can wait.
_BRIEF_STEPS = 2**21
# A step of a tile takes about as long as this many updates of one neuron in a spiking layer.
_STEP_COST = 256
_FLOATS: dict[str, Any] = {"device": "cpu", "dtype": torch.float32}


class Tiles(NamedTuple):
    """A batch of tiles, as float32 on the CPU.

    Both weights are ``(batch, short, long)``. The biases are ``(batch, ALL)``, and are measured
    from the potential at which a neuron fires with probability ½.
    """

    to_short: Tensor
    to_long: Tensor
    biases: Tensor
    #: Which of the two populations is the short side.
    short: int


def tiles_of(plan: Plan) -> Tiles | None:
    """Return the plan's networks as tiles, or None if they need the general kernel.

    That takes tiles that are tiny, those in which a potential could leave the range of the 16-bit
    numbers if all inputs fired at once, and those whose weights are too weak to be rounded to them.
    """
    network, sizes, short = plan.network, plan.network.sizes, short_side(plan)
    if short is None or math.prod(sizes) < _FEWEST_SYNAPSES:
        return None
    psp, shape = values_of(network.psp, 2), (sizes[short], sizes[1 - short])

    weights, biases, strongest = [], torch.zeros(network.batch, ALL, **_FLOATS), 0.0
    for post, first in (short, LONG), (1 - short, 0):
        given = network.weights.get((post, 1 - post))
        if given is None:
            weight = torch.zeros(network.batch, *shape, **_FLOATS)
        else:
            weight = (given if post == short else given.mT).detach().to(**_FLOATS).contiguous()
            weight = weight if psp[0] == 1 else weight * float(psp[0])
        bias = network.biases[post].detach().to(**_FLOATS) - math.log(2)
        reach = weight.abs().sum(2 if post == short else 1)
        if (reach + bias.abs()).max() > _FIXED_RANGE:
            return None
        biases[:, first : first + sizes[post]], strongest = bias, max(strongest, float(reach.max()))
        weights.append(weight)
    return None if 0 < strongest < _WEAKEST_INPUT else Tiles(weights[0], weights[1], biases, short)


def simulate(plan: Plan, tiles: Tiles) -> Activity:
    """Simulate the tiles, and return the results in the layout of the plan.

    The kernel counts pairs only for the synapses onto the short side, as ``(terms, runs, SHORT,
    LONG)``. One term is their G. With two, the pairs in which the short side fires first are kept
    apart from the others.
    """
    (batch, replicas, _, _), device = plan.history.shape, plan.network.device
    (_, short, long), count = tiles.to_short.shape, batch * replicas
    places = [np.arange(long), LONG + np.arange(short)]
    real = np.concatenate(places if tiles.short else places[::-1])
    terms = (1 + plan.apart) * bool(plan.pairs)
    runs = Runs.of(plan, real, ALL, np.zeros((terms, count, SHORT, LONG), np.float32))
    units = (float(values_of(plan.window, 2)[0]) * plan.splits / runs.measured).astype(np.float32)
    given = tiles.to_short.numpy(), tiles.to_long.numpy(), tiles.biases.numpy()

    def work(first: int, end: int, stop: np.ndarray) -> None:
        _run_all(*given, neuron_keys(ALL), runs, units, _new_scratch(), first, end, stop)

    if (steps := int(runs.steps.sum()) * replicas) <= _BRIEF_STEPS:
        # Some tiles may have no steps, so the shares are small.
        run_briefly(partial(work, stop=np.zeros(1, np.uint8)), count, steps * _STEP_COST, shares=8)
    else:
        run_long(work, count)

    shape = terms, batch, plan.splits, replicas // plan.splits, SHORT, LONG
    sums = torch.from_numpy(runs.sums).view(shape)
    sums = (sums[:, :, :, 0] if replicas == plan.splits else sums.sum(3))[..., :short, :long]
    return runs.activity(plan, g_of_pairs(plan, tiles.short, sums.to(device)))


class Scratch(NamedTuple):
    """The working memory of one thread, small enough to stay in its cache."""

    weights: np.ndarray  # a row for each sender: those of the long side, then of the short
    potentials: np.ndarray  # the biases, and this step's potentials
    spikes: np.ndarray  # a ring of four rows
    pairs: np.ndarray  # the pair counts of the present block of steps
    counts: np.ndarray  # the spike counts of that block


def _new_scratch() -> Scratch:
    return Scratch(
        aligned_zeros(2 * _SYNAPSES, np.int16),
        aligned_zeros(2 * ALL, np.int16),
        aligned_zeros(4 * ALL, np.uint8),
        aligned_zeros(2 * _SYNAPSES, np.int8),
        aligned_zeros(ALL, np.uint8),
    )


@inlined
def _fires(potential: Any, draw: Any) -> Any:
    """Do what ``firing.fires`` does in 16 bits, for a potential measured from the midpoint.

    The odds of the rarer outcome are exp(−|u|), approximated as the 16th power of a parabola. The
    draw is tested against those, and the answer is inverted where firing is the likelier outcome.
    The probability is right to within 2e-4.
    """
    size = where(potential < 0, (potential ^ -1) + 1, potential)
    z = reinterpret(where(size < 16 * _FIXED_ONE, size, 16 * _FIXED_ONE - 1) << 3, np.uint16)
    odds = high_product(z, (high_product(z, 29740) ^ 0xFFFF) + 65351) ^ 0xFFFF
    for _ in range(4):
        odds = high_product(odds, odds)
    return (draw < high_product(odds, draw ^ 0xFFFF)) ^ (potential > -1)


@inlined
def _to_fixed(value: float) -> Any:
    return np.int16(np.rint(value * np.float32(_FIXED_ONE)))


@inlined
def _pack(
    scratch: Scratch, to_short: Any, to_long: Any, biases: Any, short: int, long: int
) -> None:
    """Round one tile's weights and biases into the scratch memory. Padding never fires."""
    weights, potentials = pointer(scratch.weights, 0), pointer(scratch.potentials, 0)
    for i in range(short):
        for j in range(long):
            weights[_SYNAPSES + i * LONG + j] = _to_fixed(to_long[i * long + j])
        for j in range(long):
            weights[j * SHORT + i] = _to_fixed(to_short[i * long + j])
    for i in range(ALL):
        is_real = i < long or LONG <= i < LONG + short
        potentials[i] = _to_fixed(biases[i] if is_real else -_FIXED_RANGE)


@inlined
def _spike_mask(spikes: Any, first: int) -> int:
    """Return the spikes of the 64 neurons from ``first`` on, one in each bit."""
    return bits(load(spikes, first, SHORT) > 0)


@inlined
def _step(scratch: Scratch, keys: Any, key: Any, last: Any, now: Any) -> None:
    """Draw the spikes ``now`` from the ``last`` ones.

    Each side's potentials are its biases plus one row of weights for each spike of the other side.
    With τ = 2, a neuron is refractory exactly if it fired on the last step.
    """
    weights, biases = pointer(scratch.weights, 0), pointer(scratch.potentials, 0)
    potentials, fired = pointer(biases, ALL), _spike_mask(last, LONG)
    long = load(biases, 0, LONG)
    while fired:
        long = long + load(weights, _SYNAPSES + lowest_bit(fired) * LONG, LONG)
        fired &= fired - 1
    store(potentials, 0, long)
    short = load(biases, LONG, SHORT)
    for first in (0, SHORT):
        rows, fired = pointer(weights, first * SHORT), _spike_mask(last, first)
        while fired:
            short = short + load(rows, lowest_bit(fired) * SHORT, SHORT)
            fired &= fired - 1
    store(potentials, LONG, short)
    for i in range(0, ALL, SHORT):
        draws = uniform_shorts(load(keys, i >> 1, 32), key)
        spike = convert(_fires(load(potentials, i, SHORT), draws), np.uint8)
        store(now, i, spike & (load(last, i, SHORT) ^ 1))


@inlined
def _add_pairs(pairs: Any, fired: int, change: Any) -> None:
    """Add ``change``, a row over the long side, for each short-side spike in ``fired``."""
    while fired:
        at = lowest_bit(fired) * LONG
        store(pairs, at, load(pairs, at, LONG) + convert(change, np.int8))
        fired &= fired - 1


@inlined
def _flush(scratch: Scratch, runs: Runs, run: int, unit: float) -> None:
    """Move a block's byte-sized counts into the run's totals, before they can overflow."""
    pairs, counts = pointer(scratch.pairs, 0), pointer(scratch.counts, 0)
    for term in range(len(runs.sums)):
        sums = pointer(runs.sums, (term * runs.sums.shape[1] + run) * _SYNAPSES)
        for i in range(0, _SYNAPSES, 32):
            new = convert(load(pairs, term * _SYNAPSES + i, 32), np.float32)
            store(sums, i, load(sums, i, 32) + new * unit)
            store(pairs, term * _SYNAPSES + i, full(0, np.int8, 32))
    for i in range(ALL):
        pointer(runs.counts, run * ALL)[i] += counts[i]
        counts[i] = 0


@inlined
def _row(scratch: Scratch, t: int) -> Any:
    """Point to the spikes of step ``t``, which must be one of the latest four."""
    return pointer(scratch.spikes, (t & 3) * ALL)


@inlined
def _run(scratch: Scratch, keys: Any, runs: Runs, run: int, unit: float, stop: np.ndarray) -> None:
    """Run one replica: the warm-up at negative t, and then the measured steps.

    With a window of one step, a short-side spike at t − 1 pairs with the long side's spikes at
    t − 2 and at t. Both are known once step t has been drawn, so pairs are counted one step late,
    and the loop makes one further turn in which nothing fires. A pair belongs to the run that holds
    its later spike, so that consecutive runs count each pair once.
    """
    network, stream, terms = run // runs.replicas, hash_counter(runs.seed, run), len(runs.sums)
    steps, history = runs.steps[network], pointer(runs.history, run * 2 * ALL)
    pairs, counts = pointer(scratch.pairs, 0), pointer(scratch.counts, 0)
    ended, silent = pointer(pairs, _SYNAPSES), full(0, np.uint8, LONG)
    store(_row(scratch, -runs.warmup - 1), 0, load(history, ALL, ALL))
    store(_row(scratch, -runs.warmup - 2), 0, load(history, 0, ALL))
    flush_at = _BLOCK
    for t in range(-runs.warmup, steps + 1):
        last, now = _row(scratch, t - 1), _row(scratch, t)
        if t < steps:
            _step(scratch, keys, hash_counter(stream, t), last, now)
        if t < 0:
            continue
        earlier = load(_row(scratch, t - 2), 0, LONG) if t else silent
        later = load(now, 0, LONG) if t < steps else silent
        if terms == 1:
            _add_pairs(pairs, _spike_mask(last, LONG), balance(later, earlier))
        elif terms == 2:
            _add_pairs(pairs, _spike_mask(last, LONG), later)
            _add_pairs(ended, _spike_mask(last, LONG), earlier)
        if t < steps:
            store(counts, 0, load(counts, 0, ALL) + load(now, 0, ALL))
            record(runs, run, t, now)
        if t in (flush_at, steps):
            _flush(scratch, runs, run, unit)
            flush_at += _BLOCK
            if stop[0]:
                return
    store(history, 0, load(_row(scratch, steps - 2), 0, ALL))
    store(history, ALL, load(_row(scratch, steps - 1), 0, ALL))


@kernel
def _run_all(
    to_short: np.ndarray,
    to_long: np.ndarray,
    biases: np.ndarray,
    keys: np.ndarray,
    runs: Runs,
    units: np.ndarray,
    scratch: Scratch,
    first: int,
    end: int,
    stop: np.ndarray,
) -> None:
    """Do the runs from ``first`` up to ``end``. Replicas of one tile share its packed weights.

    ``units`` says for each network what one pair adds to G.
    """
    (_, short, long), packed = to_short.shape, -1
    for run in range(first, end):
        network = run // runs.replicas
        if runs.steps[network] == 0 or stop[0]:
            continue
        if network != packed:
            at, packed = network * short * long, network
            own = pointer(biases, network * ALL)
            _pack(scratch, pointer(to_short, at), pointer(to_long, at), own, short, long)
        _run(scratch, pointer(keys, 0), runs, run, units[network], stop)
