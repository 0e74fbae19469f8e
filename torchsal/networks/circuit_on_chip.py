"""Run a microcircuit on a substrate. Its plasticity runs inside the backends' loops.

The backends therefore see the effective weights, and the factors by which a step changes those.
After each pattern, the result is turned back into stored numbers and rounded.
"""

from collections.abc import Sequence

import numpy as np
import torch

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
    voltages: np.ndarray,
    targets: np.ndarray | None,
    seeds: Sequence[int],
) -> np.ndarray:
    """Show the patterns as a backend's ``present`` does, and update the stored numbers in place."""
    mismatch, readouts = chain_mismatch(placements), np.empty((len(voltages), circuit.widths[-1]))
    factors = [_step_factors(mismatch, lower, each) for lower, each in enumerate(placements)]
    for number, seed in enumerate(seeds):
        # The voltages are the biases of the input neurons.
        arrays = circuit.weights, circuit.feedbacks, [voltages[number], *circuit.biases]
        weights, feedbacks, biases = ([torch.from_numpy(x) for x in each] for each in arrays)
        network, layers = (
            mismatch.realise(Network.chain(weights, feedbacks, biases)),
            range(len(weights)),
        )
        acting = circuit._replace(
            weights=[network.weights[k + 1, k][0].contiguous().numpy() for k in layers],
            feedbacks=[network.weights[k, k + 1][0].T.contiguous().numpy() for k in layers],
            biases=[bias[0].numpy() for bias in network.biases[1:]],
            factors=factors,
        )
        target = None if targets is None else targets[number, None]
        readouts[number] = backend.present(acting, network.biases[0].numpy(), target, [seed])[0]
        if circuit.mode == ALIGN:
            _store(placements[1:], circuit.feedbacks[1:], acting.feedbacks[1:], "backward", seed)
        elif circuit.mode != REST:
            _store(placements, circuit.weights, acting.weights, "forward", seed)
        if circuit.mode == LEARN_AND_COPY:
            for feedback, weight in zip(circuit.feedbacks, circuit.weights, strict=True):
                feedback[:] = weight
    return readouts


def _step_factors(mismatch: NetworkMismatch, lower: int, placement: Placement) -> np.ndarray:
    """Return a layer's ``Circuit.factors``: what a step, or a pair of spikes, does in effect."""
    backward = placement.factors("backward")
    one_pair = placement.taken(backward).T.expand(2, 1, 1, -1, -1)
    acausal, causal = mismatch.sense((lower, lower + 1), one_pair)[:, 0, 0].mT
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
