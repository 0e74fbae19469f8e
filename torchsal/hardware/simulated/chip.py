"""One layer as a ``Chip``, for the local rule."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsal.engine import Activity, Network, Pair, simulate
from torchsal.hardware.chip import PairCounts, Sides
from torchsal.hardware.placement import Placement
from torchsal.hardware.simulated.common import SILENT, Layer, SimulationSettings
from torchsal.hardware.substrate import Substrate
from torchsal.hardware.tiling import Tiling
from torchsal.hardware.wiring import tile_mismatch
from torchsal.seeds import derive_seed

# W leads to the outputs, which are population 1. A pair that is acausal for W is causal for B.
_FORWARD = 1, 0


class SimulatedChip:
    """A layer's tiles, each as ``(out, in)``, on the layer's substrate or on ideal hardware.

    Args:
        layer: The layer whose W the chip holds.
        tiling: How that layer alone is cut into tiles.
        variation: The rule's own factor on each synapse's updates, in the weight's shape.
        settings: How to simulate.
        seed: For the neurons' noise and the rounding of B.
    """

    def __init__(
        self,
        layer: Layer,
        tiling: Tiling,
        variation: Tensor,
        settings: SimulationSettings,
        seed: int,
    ) -> None:
        self._placement = layer.placement or Placement(Substrate(), 0, layer.layout)
        self._tiling, self._device, self._settings = tiling, layer.feedback.device, settings
        self._seed, self._runs = seed, 0
        self._is_transposed = bool(tiling.transposed[0])
        self._extent = [int(real.sum(1).max()) for real in tiling.real_neurons[::-1]]

        missing = layer.missing_synapses()
        present = self.cut(torch.ones_like(variation) if missing is None else ~missing) > 0
        self.present = present.cpu().numpy()
        self._neuron_exists = present.any(1), present.any(2)
        self._weight = self.cut(layer.present_weight())
        self._update_factors = self.cut(self._placement.taken(variation)).cpu().numpy()
        self._mismatch = tile_mismatch(self._placement, self.cut, _FORWARD)

    def cut(self, values: Tensor) -> Tensor:
        """Cut a tensor in the weight's shape into tiles, which are no larger than they must be."""
        tiles = self._tiling.cut([values.to(self._device)])[:, : self._extent[0], : self._extent[1]]
        return (tiles.mT if self._is_transposed else tiles).contiguous()

    def join(self, tiles: np.ndarray) -> Tensor:
        """Undo :meth:`cut`, into a flat tensor."""
        whole = torch.zeros_like(self._tiling.real, dtype=torch.float32)
        given = torch.from_numpy(tiles)
        whole[:, : self._extent[0], : self._extent[1]] = given.mT if self._is_transposed else given
        return self._tiling.join(whole)[0]

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        return self._sides(self._simulate(self._realised(feedback, biases, gain), steps, []).rates)

    def count_pairs(
        self, feedback: np.ndarray, biases: Sides, gain: float, steps: int
    ) -> PairCounts:
        # The two runs are networks of their own and not replicas, since each needs its own rates.
        network = _twice(self._realised(feedback, biases, gain))
        activity = self._simulate(network, steps, [_FORWARD])
        terms = activity.g[_FORWARD].view(2, 2, *feedback.shape).transpose(1, 2)
        causal, acausal = self._mismatch.sense(_FORWARD, terms).transpose(1, 2).cpu().numpy()
        return PairCounts(acausal, causal, self._sides(activity.rates.view(2, len(feedback), -1)))

    def updated(self, feedback: np.ndarray, update: np.ndarray) -> np.ndarray:
        moved = torch.from_numpy(feedback + update * self._update_factors)
        return self._placement.stored(moved, self._seed, self._runs).numpy()

    def _realised(self, feedback: np.ndarray, biases: Sides, gain: float) -> Network:
        stored = torch.from_numpy(feedback * self.present).to(self._device)
        potentials = [
            torch.where(exists, torch.from_numpy(bias).to(stored), SILENT)
            for exists, bias in zip(self._neuron_exists, biases, strict=True)
        ]
        network = Network.chain([self._weight], [stored], potentials, *self._settings[:2])
        network = self._mismatch.realise(network)
        weights = {pair: weight * gain for pair, weight in network.weights.items() if gain}
        return dataclasses.replace(network, weights=weights)

    def _simulate(self, network: Network, steps: int, pairs: Sequence[Pair]) -> Activity:
        self._runs += 1
        replicas = self._settings.replicas(steps, len(self.present), self._device)
        return simulate(
            network,
            steps // replicas,
            pairs=pairs,
            window=self._settings.window,
            replicas=replicas,
            apart=True,
            seed=derive_seed(self._seed, self._runs),
            backend=self._settings.backend,
        )

    def _sides(self, rates: Tensor) -> Sides:
        values, inputs = rates.cpu().numpy(), self.present.shape[2]
        return values[..., :inputs], values[..., inputs:]


def _twice(network: Network) -> Network:
    """Return a batch that holds this one and then a copy of it."""
    timing = network.timing and network.timing._replace(
        refractory=network.timing.refractory.repeat(2, 1),
        psps=network.timing.psps.repeat(1, 2, 1),
        delays={pair: each.repeat(2, 1, 1) for pair, each in network.timing.delays.items()},
    )
    biases = [each.repeat(2, 1) for each in network.biases]
    weights = {pair: each.repeat(2, 1, 1) for pair, each in network.weights.items()}
    return dataclasses.replace(network, biases=biases, weights=weights, timing=timing)
