"""A layer on its substrate, as a chip. This is the simulation: the rule sees none of it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsal.engine import Activity, Network, simulate
from torchsal.engine.hardware import timing_of
from torchsal.engine.jobs.populations import Timing
from torchsal.hardware.substrate import TIMING
from torchsal.neuron import PSP, Window
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.sal.batches import replicas_for
from torchsal.rules.sal.local.chip import Heard, Sides
from torchsal.rules.sal.tiling import Tiling
from torchsal.seeds import derive_seed

_SILENT = -50.0
# The first term of this G has the output's spike first, which is causal for B.
_PAIR = 1, 0


class SimulatedChip:
    """The layer's tiles, each as ``(out, in)``.

    Args:
        vary: what the rule's own ``variation`` makes of an update in the weight's shape.
    """

    def __init__(
        self,
        layer: ReciprocalLayer,
        tiling: Tiling,
        *,
        tau_ref: int,
        psp: PSP,
        window: Window,
        backend: str | None,
        seed: int,
        vary: Callable[[Tensor], Tensor],
    ) -> None:
        assert layer.placement
        self._placement, self._tiling, self._device = layer.placement, tiling, layer.feedback.device
        self._tau_ref, self._psp, self._window, self._backend = tau_ref, psp, window, backend
        self._seed, self._runs = seed, 0
        self._is_transposed = bool(tiling.transposed[0])
        self._extent = [int(real.sum(1).max()) for real in tiling.real_neurons[::-1]]

        placement, ones = layer.placement, torch.ones_like(layer.feedback, dtype=torch.float32)
        missing = layer.missing_synapses()
        self._real = self.cut(ones) > 0
        present = self._real if missing is None else self.cut(~missing) > 0
        self.present = present.cpu().numpy()
        self._exists = present.any(1), present.any(2)
        self._weight = self.cut(layer.effective_weight())
        self._on_feedback = self.cut(placement.factors("backward")) * present
        self._on_updates = self.cut(placement.taken(vary(ones))).cpu().numpy()
        self._sensors = torch.stack([self.cut(each) for each in placement.sensors()])[:, None]
        self._offsets = self._of_neurons("offset")
        self._timing = self._own_timing() if placement.substrate.has(TIMING) else None

    def cut(self, values: Tensor) -> Tensor:
        tiles = self._tiling.cut([values.to(self._device)])[:, : self._extent[0], : self._extent[1]]
        return (tiles.mT if self._is_transposed else tiles).contiguous()

    def join(self, tiles: np.ndarray) -> Tensor:
        whole, given = (
            torch.zeros_like(self._tiling.real, dtype=torch.float32),
            torch.from_numpy(tiles),
        )
        whole[:, : self._extent[0], : self._extent[1]] = given.mT if self._is_transposed else given
        return self._tiling.join(whole)[0]

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        rates = self._simulate(feedback, biases, gain, steps, []).rates.cpu().numpy()
        return self._sides(rates)

    def listen(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Heard:
        tiles = len(feedback)
        activity = self._simulate(feedback, biases, gain, steps, [_PAIR], copies=2)
        terms = activity.g[_PAIR].view(2, 2, tiles, *feedback.shape[1:]) * self._sensors
        causal, acausal = terms.cpu().numpy()
        return Heard(acausal, causal, self._sides(activity.rates.view(2, tiles, -1).cpu().numpy()))

    def updated(self, feedback: np.ndarray, update: np.ndarray) -> np.ndarray:
        moved = torch.from_numpy(feedback + update * self._on_updates)
        return self._placement.stored(moved, self._seed, self._runs).numpy()

    def _simulate(
        self,
        feedback: np.ndarray,
        biases: Sides,
        gain: float,
        steps: int,
        pairs: Sequence[tuple[int, int]],
        copies: int = 1,
    ) -> Activity:
        """The copies are networks of their own, since each needs its own rates."""

        def repeated(values: Tensor, dim: int = 0) -> Tensor:
            return torch.cat([values] * copies, dim)

        stored = self._placement.rounded(torch.from_numpy(feedback).to(self._device))
        potentials = [
            torch.where(exists, torch.from_numpy(bias).to(offset) + offset, _SILENT)
            for exists, bias, offset in zip(self._exists, biases, self._offsets, strict=True)
        ]
        weights = {(1, 0): self._weight * gain, (0, 1): (stored * self._on_feedback * gain).mT}
        timing = self._timing and self._timing._replace(
            refractory=repeated(self._timing.refractory),
            psps=repeated(self._timing.psps, 1),
            delays={pair: repeated(each) for pair, each in self._timing.delays.items()},
        )
        network = Network(
            [repeated(each) for each in potentials],
            {pair: repeated(each) for pair, each in weights.items() if gain},
            self._tau_ref,
            self._psp,
            timing=timing,
        )
        self._runs += 1
        replicas = replicas_for(steps, len(feedback), self._tau_ref, self._backend, self._device)
        return simulate(
            network,
            steps // replicas,
            pairs=pairs,
            window=self._window,
            replicas=replicas,
            apart=True,
            seed=derive_seed(self._seed, self._runs),
            backend=self._backend,
        )

    def _sides(self, rates: np.ndarray) -> Sides:
        return rates[..., : self.present.shape[2]], rates[..., self.present.shape[2] :]

    def _of_neurons(self, field: str) -> list[Tensor]:
        """For the inputs and the outputs of each tile. Empty places get 1."""
        values = [self.cut(self._placement.by_synapse(field, side)) for side in ("columns", "rows")]
        return [
            each.masked_fill(~self._real, -torch.inf).amax(dim).nan_to_num(neginf=1.0)
            for dim, each in enumerate(values, start=1)
        ]

    def _own_timing(self) -> Timing:
        placement = self._placement
        up, down = (self.cut(placement.delays(each)).byte() for each in ("forward", "backward"))
        refractory, psps = (torch.cat(self._of_neurons(each), dim=1) for each in ("tau_ref", "psp"))
        delays = {(1, 0): up, (0, 1): down.mT}
        return timing_of(self._tau_ref, self._psp, refractory, psps, delays, placement.substrate)


def placed_chain(chain: Network, layers: Sequence[ReciprocalLayer]) -> Network:
    """A chain with effective Ws and stored Bs, as it runs on the one substrate of its layers.

    Each population above the lowest has the neurons of the layer that it is the output of.
    """
    placements = [layer.placement for layer in layers if layer.placement]
    sides = [(placements[0], "columns"), *((each, "rows") for each in placements)]
    offsets, refractory, psps = (
        [placement.neurons(field, side)[None] for placement, side in sides]
        for field in ("offset", "tau_ref", "psp")
    )
    weights, delays, timing = dict(chain.weights), {}, None
    for lower, placement in enumerate(placements):
        up, down = (lower + 1, lower), (lower, lower + 1)
        weights[down] = placement.effective(weights[down][0].T, "backward").T[None]
        delays[up], delays[down] = (
            placement.delays("forward")[None],
            placement.delays("backward").T[None],
        )
    if (substrate := layers[0].substrate).has(TIMING):
        factors = torch.cat(refractory, dim=1), torch.cat(psps, dim=1)
        timing = timing_of(chain.tau_ref, chain.psp, *factors, delays, substrate)
    biases = [bias + offset.to(bias) for bias, offset in zip(chain.biases, offsets, strict=True)]
    return Network(biases, weights, chain.tau_ref, chain.psp, timing=timing)
