"""From a network's stored numbers to what acts on its substrate."""

import dataclasses
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsal.engine.jobs.populations import Network, Pair, Timing
from torchsal.hardware import Substrate
from torchsal.hardware.mismatch import Site, on_grid, refractory_times, stretched
from torchsal.hardware.substrate import TIMING
from torchsal.neuron import PSP, values_of


def neurons_of(substrate: Substrate) -> Site:
    """All neurons of a batch of networks, as ``(batch, neurons)``."""
    return Site(substrate, ("neurons",))


def synapses_of(substrate: Substrate, pair: Pair) -> Site:
    """One set of weights of a batch of networks, as ``(batch, post, pre)``."""
    return Site(substrate, ("synapses", *map(int, pair)))


def realised(network: Network) -> Network:
    """The same network with its effective weights and biases, and no substrate."""
    substrate = network.substrate
    if substrate is None:
        return network
    neurons, shape = neurons_of(substrate), (network.batch, sum(network.sizes))
    gains = neurons.factors("gain", shape).split(network.sizes, dim=1)
    offsets = neurons.offsets(shape).to(network.device).split(network.sizes, dim=1)
    weights = {}
    for pair, weight in network.weights.items():
        if substrate.bits:
            weight = torch.stack([on_grid(each, substrate.bits) for each in weight])
        factors = synapses_of(substrate, pair).synapses(weight.shape, network.age)
        weights[pair] = weight * (factors * gains[pair[0]][:, :, None]).to(weight.device)
    timing = network.timing
    if substrate.has(TIMING):
        delays = {
            pair: synapses_of(substrate, pair).delays(weight.shape)
            for pair, weight in weights.items()
        }
        factors_of = neurons.factors("tau_ref", shape), neurons.factors("psp", shape)
        timing = timing_of(network.tau_ref, network.psp, *factors_of, delays, substrate)
    biases = [bias + offset for bias, offset in zip(network.biases, offsets, strict=True)]
    return dataclasses.replace(
        network, biases=biases, weights=weights, substrate=None, timing=timing
    )


def timing_of(
    tau_ref: int,
    psp: PSP,
    on_refractory: Tensor,
    on_psps: Tensor,
    delays: Mapping[Pair, Tensor],
    substrate: Substrate,
) -> Timing:
    """From each neuron's two factors, as ``(batch, neurons)``."""
    psps = stretched(values_of(psp, tau_ref), on_psps)
    return Timing(refractory_times(tau_ref, on_refractory), psps, delays, substrate.neuron == "lif")


def sensed(terms: Tensor, substrate: Substrate, pair: Pair) -> Tensor:
    """G's two terms, ``(2, batch, splits, post, pre)``, as these synapses take them in."""
    site, shape = synapses_of(substrate, pair), terms[0, :, 0].shape
    factors = site.sensors(shape) * site.factors("update", shape)
    return terms * factors[:, :, None].to(terms.device)
