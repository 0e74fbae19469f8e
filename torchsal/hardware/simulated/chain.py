"""Fully connected layers as one chain of spiking populations, for the paper's protocol."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsal.engine import Network, simulate
from torchsal.hardware.simulated.common import Layer, SimulationSettings
from torchsal.hardware.wiring import chain_mismatch


class SimulatedChain:
    """Layers in a row, on one substrate or none. Each run goes on where the last one ended.

    Args:
        layers: Each one's outputs are the inputs of the next.
        biases: Those of each population, from the lowest up. They set the simulation's dtype.
        settings: How to simulate.
    """

    def __init__(
        self, layers: Sequence[Layer], biases: Sequence[Tensor], settings: SimulationSettings
    ) -> None:
        self._weights = [x.present_weight().to(b) for x, b in zip(layers, biases[1:], strict=True)]
        self._biases, self._settings = biases, settings
        placements = [layer.placement for layer in layers if layer.placement]
        self._mismatch = chain_mismatch(placements) if placements else None
        self._state: Tensor | None = None

    def run(
        self, feedbacks: Sequence[Tensor], steps: int, replicas: int, seed: int
    ) -> tuple[list[Tensor], Tensor]:
        """Run each replica for ``steps``.

        Returns:
            Each layer's G as its feedback synapses sense it, in W's shape, and the rates of all
            neurons from the lowest population up.
        """
        tau_ref, psp, window, backend = self._settings
        network = Network.chain(self._weights, feedbacks, self._biases, tau_ref, psp)
        mismatch = self._mismatch
        activity = simulate(
            mismatch.realise(network) if mismatch else network,
            steps,
            pairs=[(lower + 1, lower) for lower in range(len(feedbacks))],
            window=window,
            replicas=replicas,
            state=self._state,
            apart=mismatch is not None,
            seed=seed,
            backend=backend,
        )
        self._state = activity.state
        sensed = [
            torch.sub(*mismatch.sense(k, g)) if mismatch else g for k, g in activity.g.items()
        ]
        # The engine has measured G at W's synapses, which saves a transpose. B's is its negative.
        return [-g[0, 0] for g in sensed], activity.rates[0]
