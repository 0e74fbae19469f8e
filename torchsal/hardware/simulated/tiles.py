"""The tiles of several layers as one batch of networks, for calibrated SAL."""

import dataclasses
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchsal.engine import Network, simulate
from torchsal.hardware.placement import Placement
from torchsal.hardware.simulated.common import SimulationSettings
from torchsal.hardware.tiling import Tiling
from torchsal.hardware.wiring import tile_mismatch

# Population 1 is a tile's rows, and population 0 its columns.
_TO_ROWS, _TO_COLUMNS = (1, 0), (0, 1)


class Matrix(Protocol):
    """What the tiles read of a layer, or of a block of one."""

    @property
    def placement(self) -> Placement | None: ...

    def present_weight(self) -> Tensor: ...

    def effective_weight(self) -> Tensor: ...


class SimulatedTiles:
    """Any number of ideal layers, or one layer on its substrate, in the layout of ``Tiling``.

    Everything stays on the layers' device.

    Args:
        layers: The layers that ``tiling`` was made for.
        tiling: How they are cut into tiles.
        variation: For each layer, the rule's own factor on each synapse's updates, if it has any.
        settings: How to simulate.

    Attributes:
        weight: The effective W. Of the rule, only ``WeightProbe`` reads it.
    """

    def __init__(
        self,
        layers: Sequence[Matrix],
        tiling: Tiling,
        variation: Sequence[Tensor],
        settings: SimulationSettings,
    ) -> None:
        self._tiling, self._settings = tiling, settings
        self.weight = tiling.cut([layer.effective_weight() for layer in layers])
        self._mismatch = None
        if placement := layers[0].placement:
            (layer,), is_transposed = layers, bool(tiling.transposed[0])

            def cut(values: Tensor) -> Tensor:
                tiles = tiling.cut([values.to(self.weight.device)])
                return tiles.mT if is_transposed else tiles

            forward = _TO_COLUMNS if is_transposed else _TO_ROWS
            self._mismatch = tile_mismatch(placement, cut, forward)
            self._stored_weight = tiling.cut([layer.present_weight()])
            own = variation[0] if variation else torch.ones_like(layer.present_weight()).float()
            variation = [placement.taken(own)]
        self._update_factors = tiling.cut(variation) if variation else None

    def run(
        self,
        feedback: Tensor,
        biases: Sequence[Tensor],
        factors: Tensor,
        steps: np.ndarray,
        seed: int,
    ) -> tuple[Tensor, Tensor]:
        """Run each tile twice, independently, for its own number of ``steps``.

        Args:
            feedback: The stored B.
            biases: Those of the tiles' columns, and those of their rows.
            factors: One that the rule has chosen for each synapse, which acts on both W and B.
            steps: A number for each tile.
            seed: For the neurons' noise.

        Returns:
            G of the synapses that reach the rows, as ``(tiles, 2, rows, columns)``, and the rates
            of the columns' and the rows' neurons, as ``(tiles, columns + rows)``.
        """
        settings, mismatch = self._settings, self._mismatch
        if mismatch is None:
            network = self._network(self.weight * factors, feedback * factors, biases)
        else:  # The factors act on what the synapses make of their stored numbers.
            network = self._network(self._stored_weight, feedback, biases)
            network = mismatch.realise(network)
            weights = {
                _TO_ROWS: network.weights[_TO_ROWS] * factors,
                _TO_COLUMNS: network.weights[_TO_COLUMNS] * factors.mT,
            }
            network = dataclasses.replace(network, weights=weights)
        replicas = settings.replicas(int(steps[steps > 0].min()), len(steps), feedback.device)
        activity = simulate(
            network,
            torch.from_numpy(-(-steps // replicas)),
            pairs=[_TO_ROWS],
            window=settings.window,
            replicas=2 * replicas,
            splits=2,
            apart=mismatch is not None,
            seed=seed,
            backend=settings.backend,
            check_finite=False,
        )
        g = activity.g[_TO_ROWS]
        return torch.sub(*mismatch.sense(_TO_ROWS, g)) if mismatch else g, activity.rates

    def update(self, feedback: Tensor, change: Tensor, step: Tensor) -> None:
        """Add ``step`` times ``change`` to B in place, as unevenly as the synapses take it."""
        factors = self._update_factors
        feedback.addcmul_(change if factors is None else change.mul_(factors), step)

    def _network(self, weight: Tensor, feedback: Tensor, biases: Sequence[Tensor]) -> Network:
        to_rows, to_columns = self._tiling.by_direction(weight, feedback)
        weights = {_TO_ROWS: to_rows, _TO_COLUMNS: to_columns.mT}
        return Network(biases, weights, self._settings.tau_ref, self._settings.psp)
