"""``populations`` in Triton, for the tiles of SAL. ``simulate`` gives all else to the reference.

Every tile is padded to ``(SHORT, LONG)`` with neurons that never fire. A row of neurons holds the
long side first. The replicas of each split are padded to whole programs of ``LANES``.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsal.engine.gpu import launch
from torchsal.engine.memory import upload
from torchsal.engine.populations.gpu.kernel import run_tiles
from torchsal.engine.populations.network import Activity, Plan
from torchsal.engine.populations.tiles import LANES, LONG, SHORT, g_of_pairs, short_side
from torchsal.neuron import values_of

# The most steps of one launch. A neuron then fires up to 2048 times, which float16 counts exactly.
_STRETCH = 4096


def simulate(plan: Plan) -> Activity:
    """Run a plan of tiles, without waiting for the device."""
    network, short = plan.network, short_side(plan)
    assert short is not None
    sizes, per_split = network.sizes, plan.history.shape[1] // plan.splits
    firsts = (0, LONG) if short else (LONG, 0)
    places = [slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)]

    def unpadded(rows: Tensor) -> Tensor:
        return rows if sizes == [LONG, SHORT] else torch.cat([rows[..., at] for at in places], -1)

    shape = network.batch, plan.splits, per_split + -per_split % LANES, 2, LONG + SHORT
    state = torch.zeros(shape, dtype=torch.bool, device=network.device)
    if not plan.warmup:
        history = plan.history.unflatten(1, (plan.splits, per_split)).split(sizes, dim=-1)
        for place, spikes in zip(places, history, strict=True):
            state[:, :, :per_split, :, place] = spikes
    sides = zip((1 - short, short), (LONG, SHORT), strict=True)
    g, rates = _run(
        _weights(plan, short, post=short),
        _weights(plan, short, post=1 - short),
        torch.cat([_padded(network.biases[side], -torch.inf, room) for side, room in sides], dim=1),
        plan.steps,
        state,
        per_split,
        (1 + plan.apart) * bool(plan.pairs),
        plan.warmup,
        float(values_of(network.psp, 2)),
        float(values_of(plan.window, 2)),
        plan.seed,
    )
    g = g[..., : sizes[short], : sizes[1 - short]]
    g = g.squeeze(3) if per_split <= LANES else g.sum(3)
    state = unpadded(state[:, :, :per_split]).flatten(1, 2)
    return Activity(g_of_pairs(plan, short, g), unpadded(rates.sum((1, 2))), state, None)


def scratch(plan: Plan) -> int:
    """Return the bytes that ``simulate`` takes, its results included."""
    network, (batch, replicas, _, neurons) = plan.network, plan.history.shape
    runs, groups = batch * plan.splits, -(-replicas // (plan.splits * LANES))
    terms, is_long = (1 + plan.apart) * bool(plan.pairs), int(plan.steps.max()) > _STRETCH
    results = 4 * (terms * SHORT * LONG + 2 * (LONG + SHORT)) * (1 + is_long)
    size = runs * groups * (results + 2 * LANES * (LONG + SHORT))
    # G is copied to sum its groups, and to give it for the synapses onto the long side.
    copies = (groups > 1) + sum(post != short_side(plan) for post, _ in plan.pairs)
    size += 4 * copies * terms * runs * math.prod(network.sizes)
    is_padded = network.sizes != [LONG, SHORT]
    if is_padded or len(network.weights) < 2:
        size += 8 * batch * SHORT * LONG
    if is_padded or replicas != plan.splits * groups * LANES:
        size += 2 * batch * replicas * neurons
    return size


def _weights(plan: Plan, short: int, post: int) -> Tensor:
    """Return the weights onto the population ``post``, as ``(batch, SHORT, LONG)``."""
    network = plan.network
    if (weight := network.weights.get((post, 1 - post))) is None:
        return network.biases[0].new_zeros(network.batch, SHORT, LONG, dtype=torch.float32)
    weight = weight.to(network.device)
    return _padded(weight if post == short else weight.mT, 0.0, SHORT, LONG)


def _padded(values: Tensor, filler: float, *shape: int) -> Tensor:
    """Pad each tile's values to this shape, in float32."""
    missing = [x for at in range(-1, -values.ndim, -1) for x in (0, shape[at] - values.shape[at])]
    return F.pad(values.float(), missing, value=filler) if any(missing) else values.float()


@torch.library.custom_op("torchsal::run_tiles", mutates_args=["state"])
def _run(
    to_short: Tensor,
    to_long: Tensor,
    biases: Tensor,
    steps: Tensor,
    state: Tensor,
    per_split: int,
    terms: int,
    warmup: int,
    psp: float,
    window: float,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """Advance the state, and return each program's part of G and of the rates.

    G is that of the synapses onto the short side, with its terms first. ``steps`` is on the CPU.
    """
    given = to_short.contiguous(), to_long.contiguous(), biases, upload(steps, biases.device)

    def stretch(start: int) -> tuple[Tensor, Tensor]:
        g, rates = _results(state, terms)
        launch(
            run_tiles,
            rates.shape[:-1].numel(),
            *given,
            state.view(torch.uint8),
            g,
            rates,
            splits=state.shape[1],
            per_split=per_split,
            settling=0 if start else warmup,
            start=start,
            stretch=_STRETCH,
            seed=seed,
            psp=psp,
            window=window,
            TERMS=terms,
            SHORT=SHORT,
            LONG=LONG,
            LANES=LANES,
            num_warps=8,
        )
        return g, rates

    g, rates = stretch(0)
    for start in range(_STRETCH, int(steps.max()), _STRETCH):
        for total, part in zip((g, rates), stretch(start), strict=True):
            total.add_(part)
    return g, rates


def _results(state: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    programs = *state.shape[:2], state.shape[2] // LANES
    g = state.new_empty(terms, *programs, SHORT, LONG, dtype=torch.float32)
    return g, g.new_empty(*programs, LONG + SHORT)


@_run.register_fake
def _(to_short, to_long, biases, steps, state, per_split, terms, *_):
    return _results(state, terms)
