"""Arrange the draws of placed weights as the populations and synapses of the engine's networks.

Every simulation takes its draws from a ``Placement``, as the layers' products do. A seed therefore
names the same chip, whatever runs on it.
"""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from torchsal.engine import Network, Pair
from torchsal.hardware.network import NetworkMismatch, NeuronMismatch, SynapseMismatch
from torchsal.hardware.placement import Layout, Placement
from torchsal.hardware.substrate import Substrate, draw_mismatch

#: Turns a value for each entry of a weight into ``(batch, rows, columns)``.
Arrangement = Callable[[Tensor], Tensor]


def chain_mismatch(placements: Sequence[Placement]) -> NetworkMismatch:
    """Return the mismatch of fully connected layers in a row, as in ``Network.chain``.

    The lowest population has the first layer's input neurons, and each other one has the output
    neurons of the layer below it.
    """
    neurons = [_neurons(placements[:1], "columns"), *(_neurons([x], "rows") for x in placements)]
    links = (_synapses((lower + 1, lower), [x]) for lower, x in enumerate(placements))
    synapses = {pair: each for link in links for pair, each in link.items()}
    return NetworkMismatch(placements[0].substrate, neurons, synapses)


def recurrent_mismatch(placement: Placement) -> NetworkMismatch:
    """Return the mismatch of one population that reaches itself through a square weight."""
    neurons = [_neurons([placement], "rows")]
    return NetworkMismatch(placement.substrate, neurons, _synapses((0, 0), [placement]))


def tile_mismatch(placement: Placement, cut: Arrangement, forward: Pair) -> NetworkMismatch:
    """Return the mismatch of a layer's tiles, each of which is a network of two populations.

    Args:
        placement: The layer's place on its substrate.
        cut: Cuts a tensor in the weight's shape into tiles of ``(outputs, inputs)``.
        forward: The populations that W leads to and from: ``(1, 0)`` or ``(0, 1)``.
    """
    is_empty = cut(torch.ones(placement.layout.shape, device="cpu")) == 0

    def neurons(side: str, dim: int) -> NeuronMismatch:
        # All synapses of a neuron carry its value. The unused places of a tile get 1.
        fields = (cut(placement.by_synapse(field, side)) for field in NeuronMismatch._fields)
        return NeuronMismatch(
            *(x.masked_fill(is_empty, -torch.inf).amax(dim).nan_to_num(neginf=1.0) for x in fields)
        )

    sides = neurons("rows", 2), neurons("columns", 1)
    populations = [sides[forward.index(number)] for number in (0, 1)]
    synapses = _synapses(forward, [placement], cut)
    return NetworkMismatch(placement.substrate, populations, synapses, is_tiled=True)


@draw_mismatch.register
def _of_network(network: Network, substrate: Substrate, pairs: Collection[Pair]) -> NetworkMismatch:
    """Return the mismatch of an engine's ``Network(substrate=)``, with sensors for ``pairs``."""
    links = frozenset((max(pair), min(pair)) for pair in (*network.weights, *pairs))
    return _batch_mismatch(substrate, tuple(network.sizes), network.batch, network.age, links)


# A network is usually simulated many times in a row, and its draws can cost more than a short run.
@lru_cache(maxsize=1)
def _batch_mismatch(
    substrate: Substrate, sizes: Sequence[int], batch: int, age: int, links: frozenset[Pair]
) -> NetworkMismatch:
    """Draw the mismatch of a batch of networks, for these ``(upper, lower)`` populations.

    The links between neighbouring populations are numbered first, from the lowest up, which makes
    them the layers of a model. Every other possible link follows, whether it is in use or not, so
    that leaving out weights changes no draw. Each further network of the batch goes on counting.
    """
    chain = [(lower + 1, lower) for lower in range(len(sizes) - 1)] or [(0, 0)]
    every = [(upper, lower) for upper in range(len(sizes)) for lower in range(upper + 1)]
    numbers = {link: number for number, link in enumerate(dict.fromkeys(chain + every))}
    placements, synapses = {}, {}
    for link in links.union(chain):
        layout = Layout.of_matrix(sizes[link[0]], sizes[link[1]])
        placements[link] = [
            Placement(substrate, numbers[link] + each * len(numbers), layout, age)
            for each in range(batch)
        ]
        # The engine has no rule to hand its updates to, so G itself carries their factors.
        synapses.update(_synapses(link, placements[link], with_updates=True))
    lowest = [_neurons(placements[1, 0], "columns")] if len(sizes) > 1 else []
    neurons = lowest + [_neurons(placements[link], "rows") for link in chain]
    return NetworkMismatch(substrate, neurons, synapses)


def _neurons(placements: Sequence[Placement], side: str) -> NeuronMismatch:
    fields = NeuronMismatch._fields
    return NeuronMismatch(*(torch.stack([x.neurons(k, side) for x in placements]) for k in fields))


def _synapses(
    forward: Pair,
    placements: Sequence[Placement],
    arrange: Arrangement = lambda matrix: matrix[None],
    with_updates: bool = False,
) -> dict[Pair, SynapseMismatch]:
    """Return the synapses of W, which joins the populations ``forward``, and those of B.

    The two sensors belong to the synapse that learns from spikes. That is B's, unless a population
    reaches itself and has no B. W's synapse reads the same sensors, with the orders swapped.
    """

    def batched(values: Sequence[Tensor]) -> Tensor:
        return torch.cat([arrange(each) for each in values])

    def drawn(direction: str) -> tuple[Tensor, Tensor]:
        delays = batched([each.delays(direction) for each in placements]).byte()
        return batched([each.factors(direction) for each in placements]), delays

    sensors = [[x.taken(one) if with_updates else one for one in x.sensors()] for x in placements]
    causal, acausal = map(batched, zip(*sensors, strict=True))
    bits, (post, pre) = placements[0].substrate.bits, forward
    if post == pre:
        return {forward: SynapseMismatch(bits, *drawn("forward"), acausal, causal)}
    factors, delays = drawn("backward")
    return {
        forward: SynapseMismatch(bits, *drawn("forward"), acausal=causal, causal=acausal),
        (pre, post): SynapseMismatch(bits, factors.mT, delays.mT, acausal.mT, causal.mT),
    }
