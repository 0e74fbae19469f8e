"""One weight's neurons and sensors with all synapses muted, for a baseline of the sensors."""

import numpy as np
import torch

from torchsal.engine import Network, simulate
from torchsal.hardware.chip import PairCounts
from torchsal.hardware.placement import Placement
from torchsal.hardware.simulated.common import SimulationSettings
from torchsal.hardware.wiring import chain_mismatch, recurrent_mismatch
from torchsal.seeds import derive_seed


class MutedChip:
    """The neurons that a fully connected weight joins, none of which reaches another.

    Args:
        placement: The weight's place on its substrate.
        settings: How to simulate.
        is_recurrent: Whether the weight joins a population to itself. Its own sensors are then
            read, where otherwise those of its B are.

    Attributes:
        identity: A number that is the same for the same sensors and neurons, and only for those.
    """

    def __init__(
        self, placement: Placement, settings: SimulationSettings, is_recurrent: bool = False
    ) -> None:
        self._placement, self._settings, self._is_recurrent = placement, settings, is_recurrent
        self.shape, self.tau_ref = placement.layout.shape, settings.tau_ref
        self.identity = derive_seed(
            repr((placement.substrate, placement.number, self.shape, *settings[:3], is_recurrent))
        )

    def count_pairs(self, bias: float, steps: int, seed: int) -> PairCounts:
        """Run twice for ``steps``, as one tile.

        The counts are divided by the window's area, so ideal sensors report the rates' product.
        """
        (tau_ref, psp, window, backend), (outputs, inputs) = self._settings, self.shape
        if self._is_recurrent:
            mismatch, sizes, pair = recurrent_mismatch(self._placement), [inputs], (0, 0)
        else:
            mismatch, sizes, pair = chain_mismatch([self._placement]), [inputs, outputs], (0, 1)
        biases = [torch.full((1, size), bias, device="cpu") for size in sizes]
        network, runs = mismatch.realise(Network(biases, {}, tau_ref, psp)), []
        replicas = self._settings.replicas(steps, 1, network.device)
        for run in range(2):
            activity = simulate(
                network,
                steps // replicas,
                pairs=[pair],
                window=window,
                replicas=replicas,
                apart=True,
                seed=derive_seed(seed, run),
                backend=backend,
            )
            terms = mismatch.sense(pair, activity.g[pair])[:, :, 0] / window.values(tau_ref).sum()
            runs.append((*(terms if self._is_recurrent else terms.mT), activity.rates))
        acausal, causal, rates = (np.stack(each) for each in zip(*runs, strict=True))
        return PairCounts(acausal, causal, (rates[..., :inputs], rates[..., -outputs:]))
