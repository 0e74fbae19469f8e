"""Run a microcircuit on a substrate. Its plasticity runs inside the backends' loops.

The backends therefore see the effective weights, and the factors by which a step changes those.
After each pattern, the result is turned back into stored numbers and rounded.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsal.engine import Network
from torchsal.engine.backend import Backend
from torchsal.engine.jobs.circuit import ALIGN, LEARN_AND_COPY, REST, Circuit
from torchsal.hardware.network import NetworkMismatch
from torchsal.hardware.placement import Placement
from torchsal.hardware.wiring import chain_mismatch


def present(
    backend: Backend,
    circuit: Circuit,
    placements: Sequence[Placement],
    sensors: Mapping[int, Tensor],
    voltages: np.ndarray,
    targets: np.ndarray | None,
    seeds: Sequence[int],
) -> np.ndarray:
    """Show the patterns as a backend's ``present`` does, and update the stored numbers in place.

    ``sensors`` has the measured factors that correct the readings, by the number of the layer.
    """
    mismatch, readouts = chain_mismatch(placements), np.empty((len(voltages), circuit.widths[-1]))
    factors = [_step_factors(mismatch, k, x, sensors.get(k)) for k, x in enumerate(placements)]
    # Patterns that change nothing run together. Otherwise each sees what the last has stored.
    together = max(len(seeds), 1) if circuit.mode == REST else 1
    for first in range(0, len(seeds), together):
        own, layers = slice(first, first + together), range(len(placements))
        arrays = circuit.weights, circuit.feedbacks, [np.zeros(voltages.shape[1]), *circuit.biases]
        weights, feedbacks, biases = ([torch.from_numpy(x) for x in each] for each in arrays)
        network = mismatch.realise(Network.chain(weights, feedbacks, biases))
        input_offsets, *potentials = (bias[0].numpy() for bias in network.biases)
        acting = circuit._replace(
            weights=[network.weights[k + 1, k][0].contiguous().numpy() for k in layers],
            feedbacks=[network.weights[k, k + 1][0].T.contiguous().numpy() for k in layers],
            biases=[each.copy() for each in potentials],
            factors=factors,
            limit=math.inf,
        )
        target, seed = None if targets is None else targets[own], seeds[first]
        readouts[own] = backend.present(acting, voltages[own] + input_offsets, target, seeds[own])
        for stored, before, after in zip(circuit.biases, potentials, acting.biases, strict=True):
            stored += after - before
        if circuit.mode == ALIGN:
            _store(placements[1:], circuit.feedbacks[1:], acting.feedbacks[1:], "backward", seed)
        elif circuit.mode != REST:
            _store(placements, circuit.weights, acting.weights, "forward", seed)
        if circuit.mode == LEARN_AND_COPY:
            for feedback, weight in zip(circuit.feedbacks, circuit.weights, strict=True):
                feedback[:] = weight
        circuit.clip()
    return readouts


def _step_factors(
    mismatch: NetworkMismatch, lower: int, placement: Placement, sensors: Tensor | None
) -> np.ndarray:
    """Return a layer's ``Circuit.factors``: what a step, or a pair of spikes, does in effect."""
    backward = placement.factors("backward")
    one_pair = placement.taken(backward).T.expand(2, 1, 1, -1, -1)
    readings = mismatch.sense((lower, lower + 1), one_pair)[:, 0, 0].mT
    acausal, causal = readings if sensors is None else readings / sensors
    return torch.stack([placement.factors("forward"), backward, causal, acausal]).double().numpy()


def _store(
    placements: Sequence[Placement],
    stored: Sequence[np.ndarray],
    effective: Sequence[np.ndarray],
    direction: str,
    seed: int,
) -> None:
    for placement, numbers, values in zip(placements, stored, effective, strict=True):
        exact = torch.from_numpy(values) / placement.factors(direction)
        numbers[:] = placement.stored(exact, seed).numpy()
