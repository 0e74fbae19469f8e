"""Recognise a plan that the tile kernel can run, and convert its inputs and results."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.fast.firing import FIXED_RANGE, midpoint_of
from torchsal.engine.fast.helpers.compiled import run_briefly, run_jobs
from torchsal.engine.fast.helpers.noise import neuron_keys
from torchsal.engine.fast.runs import Jobs
from torchsal.engine.fast.tiles.steps import ALL, LONG, SHORT, new_scratch, run_replicas
from torchsal.engine.jobs.populations import Activity, Plan
from torchsal.neuron import values_of

# Smaller networks gain little, since the kernel pays for a whole tile.
_FEWEST_SYNAPSES = 2048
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

    The tile kernel applies if all of the following hold:

    - There are two populations, connected only to each other, with no timing mismatch.
    - τ is 2, and the PSP and the window last one step.
    - The populations fit in a tile, and are large enough to repay its fixed cost.
    - No potential can leave the range of the 16-bit numbers, even if all inputs fire at once.
    - The weights are not so weak that rounding them to those numbers would matter.
    """
    network, sizes = plan.network, plan.network.sizes
    if network.timing or network.tau_ref != 2 or len(sizes) != 2 or plan.history.shape[2] != 2:
        return None
    psp, window = values_of(network.psp, 2), values_of(plan.window, 2)
    short = int(sizes[1] <= sizes[0])
    shape = sizes[short], sizes[1 - short]
    if len(psp) + len(window) > 2 or any(a == b for a, b in (*network.weights, *plan.pairs)):
        return None
    if shape[0] > SHORT or shape[1] > LONG or shape[0] * shape[1] < _FEWEST_SYNAPSES:
        return None

    weights, biases, strongest = [], torch.zeros(network.batch, ALL, **_FLOATS), 0.0
    for post, first in (short, LONG), (1 - short, 0):
        given = network.weights.get((post, 1 - post))
        if given is None:
            weight = torch.zeros(network.batch, *shape, **_FLOATS)
        else:
            weight = (given if post == short else given.mT).detach().to(**_FLOATS).contiguous()
            weight = weight if psp[0] == 1 else weight * float(psp[0])
        bias = network.biases[post].detach().to(**_FLOATS) - midpoint_of.py_func(2)
        reach = weight.abs().sum(2 if post == short else 1)
        if (reach + bias.abs()).max() > FIXED_RANGE:
            return None
        biases[:, first : first + sizes[post]], strongest = bias, max(strongest, float(reach.max()))
        weights.append(weight)
    return None if 0 < strongest < _WEAKEST_INPUT else Tiles(weights[0], weights[1], biases, short)


def run_tiles(plan: Plan, tiles: Tiles) -> Activity:
    """Simulate the tiles, and return the results in the layout of the plan.

    The kernel pads both sides to their full size and puts the long one first; ``real`` maps the
    plan's neurons to those places. It counts pairs only for the synapses onto the short side. For
    the opposite synapses every causal pair is acausal, so their G is the negative transpose, or the
    transpose with its two terms swapped if the plan keeps them apart.
    """
    (batch, replicas, _, _), device = plan.history.shape, plan.network.device
    (_, short, long), count = tiles.to_short.shape, batch * replicas
    places = [np.arange(long), LONG + np.arange(short)]
    real = np.concatenate(places if tiles.short else places[::-1])
    terms = (1 + plan.apart) * bool(plan.pairs)
    jobs = Jobs.of(plan, real, ALL, np.zeros((terms, count, SHORT, LONG), np.float32))
    units = (float(values_of(plan.window, 2)[0]) * plan.splits / jobs.measured).astype(np.float32)
    given = tiles.to_short.numpy(), tiles.to_long.numpy(), tiles.biases.numpy()

    def work(first: int, end: int, stop: np.ndarray) -> None:
        run_replicas(*given, neuron_keys(ALL), jobs, units, new_scratch(), first, end, stop)

    if (steps := int(jobs.steps.sum()) * replicas) <= _BRIEF_STEPS:
        # Some tiles may have no steps, so the shares are small.
        run_briefly(partial(work, stop=np.zeros(1, np.uint8)), count, steps * _STEP_COST, shares=8)
    else:
        run_jobs(work, count, reports=True)

    shape = terms, batch, plan.splits, replicas // plan.splits, SHORT, LONG
    sums = torch.from_numpy(jobs.sums).view(shape)
    sums = (sums[:, :, :, 0] if replicas == plan.splits else sums.sum(3))[..., :short, :long]
    g = {}
    for post, pre in plan.pairs:
        own = sums if post == tiles.short else sums.flip(0).mT if plan.apart else -sums.mT
        g[post, pre] = (own if plan.apart else own[0]).to(device)
    return jobs.activity(plan, g)
