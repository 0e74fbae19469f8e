"""Recognise the tiles of SAL, for which the ``cpu`` and the ``gpu`` backend have kernels.

A tile is a block of at most 128 × 64 synapses, cut from a layer and simulated as two populations
that excite each other. The larger population is called the long side, and the other the short.
With τ = 2, and a PSP and a window of one step, its only memory is which neurons have just fired.
"""

from torch import Tensor

from torchsal.engine.populations.network import Pair, Plan
from torchsal.neuron import PSP, Window, values_of

SHORT, LONG = 64, 128
#: How many replicas of a tile one program of the ``gpu`` kernel runs side by side.
LANES = 32


def remembers_one_step(tau_ref: int, psp: PSP, window: Window) -> bool:
    """Tell whether a spike acts, and pairs with others, on the next step only."""
    return tau_ref == 2 and len(values_of(psp, 2)) == len(values_of(window, 2)) == 1


def short_side(plan: Plan) -> int | None:
    """Return which population is the short side, or None if the plan's networks are no tiles."""
    network, sizes = plan.network, plan.network.sizes
    if len(sizes) != 2 or min(sizes) > SHORT or max(sizes) > LONG or network.timing:
        return None
    if any(post == pre for post, pre in (*network.weights, *plan.pairs)):
        return None
    is_brief = remembers_one_step(network.tau_ref, network.psp, plan.window)
    return int(sizes[1] <= sizes[0]) if is_brief else None


def g_of_pairs(plan: Plan, short: int, terms: Tensor) -> dict[Pair, Tensor]:
    """Return the requested G, given that of the synapses onto the short side.

    ``terms`` is ``(1 or 2, batch, splits, short, long)``. For the opposite synapses every causal
    pair is acausal, so their G is the negative transpose, or the transpose with its terms swapped.
    """
    g = {}
    for post, pre in plan.pairs:
        own = terms if post == short else terms.flip(0).mT if plan.apart else -terms.mT
        g[post, pre] = own if plan.apart else own[0]
    return g
