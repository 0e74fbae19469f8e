"""One phase of calibrated SAL for a set of tiled layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.engine import simulate
from torchsal.engine.backend import backend_name
from torchsal.neuron import PSP, Window
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal import operating_point
from torchsal.rules.sal.budget import Budget
from torchsal.rules.sal.gap import mean_square, measure_gap, remaining, share_to_close
from torchsal.rules.sal.response import linear_response
from torchsal.rules.sal.tiling import Tiling
from torchsal.seeds import derive_seed

# A B that is this much stronger than W would lock the neurons up, and is scaled down first.
_STRONGEST_FEEDBACK = 1.5
_BACK_OFF = 0.6
# The input from the other neurons flattens each one's response, against that of a lone pair.
_SLOPE_IN_A_CROWD = 0.9
# A little under half the top rate: as informative, further from lock-up, and fewer spikes to send.
_BIAS = -0.3
# The torch backend pays for each step in turn, so it runs many short replicas at once.
_TORCH_RUN_REFRACTORY_TIMES = 64
_TORCH_MOST_COPIES = 4096
# Shorter runs give no rates to judge by.
_JUDGED_REFRACTORY_TIMES = 64


def replicas_for(
    steps: int, tiles: int, tau_ref: int, backend: str | None, device: torch.device
) -> int:
    """Among how many replicas to share the ``steps`` of each tile."""
    if backend_name(backend, device) != "torch":
        return 1
    return max(
        min(steps // (_TORCH_RUN_REFRACTORY_TIMES * tau_ref), _TORCH_MOST_COPIES // tiles), 1
    )


class Outcome(NamedTuple):
    """The new Bs, flat, and for each layer:

    Attributes:
        back_off: the factor on its gain, after any lock-ups.
        stuck: whether every update had to be thrown away.
        steps: the simulated steps spent on it.
    """

    feedbacks: Sequence[Tensor]
    back_off: Tensor
    stuck: Tensor
    steps: Tensor


@dataclass(frozen=True)
class Phase:
    tiling: Tiling
    budget: Budget
    gain: float
    tau_ref: int
    psp: PSP
    window: Window
    backend: str | None
    seed: int
    ranks: Ranks
    largest_share: float

    def run(
        self,
        weights: Sequence[Tensor],
        feedbacks: Sequence[Tensor],
        back_off: Tensor,
        plasticity: Sequence[Tensor] | None,
    ) -> Outcome:
        tiling, tau = self.tiling, self.tau_ref
        weight, feedback = tiling.cut(weights), tiling.cut(feedbacks)
        factors = None if plasticity is None else tiling.cut(plasticity)
        # All that is taken from W outside the simulation: one number a layer, for its gain.
        size = self._agreed(operating_point.strength(tiling, weight))
        feedback_size = self._agreed(operating_point.strength(tiling, feedback))
        too_strong = feedback_size > _STRONGEST_FEEDBACK * size
        feedback *= tiling.by_tile(torch.where(too_strong, size / feedback_size, 1))
        live = size > 1e-30
        slope = _SLOPE_IN_A_CROWD * linear_response(tau, self.psp, self.window, _BIAS).slope

        relative_gap = torch.full_like(size, torch.inf)
        spent, kept = torch.zeros_like(size), torch.zeros_like(size)
        for update in count():
            steps = self.budget.next_steps(update, relative_gap) * live
            if not steps.any():
                break
            gain = tiling.by_tile(torch.where(live, self.gain * back_off / size, 1))
            g, rates = self._listen(weight * gain, feedback * gain, steps, update)

            stuck = operating_point.liveliness(tiling, rates, tau) < operating_point.LOCKED_BELOW
            locked = stuck & (steps >= _JUDGED_REFRACTORY_TIMES * tau * self.ranks.count)
            accepted = (steps > 0) & ~locked
            back_off = torch.where(locked, back_off * _BACK_OFF, back_off)
            spent, kept = spent + steps, kept + steps * accepted

            gap = measure_gap(tiling, g, slope)
            share = share_to_close(tiling, gap, steps / kept.clamp(min=1))
            share = share.clamp(max=self.largest_share) * accepted
            change = gap.tiles if factors is None else gap.tiles * factors
            feedback.addcmul_(change, tiling.by_tile(share) / gain)
            left = remaining(gap, share) / mean_square(tiling, feedback * gain).clamp(min=1e-30)
            relative_gap = self._agreed(torch.where(accepted, left.sqrt(), relative_gap))
        stuck = (spent > 0) & (kept == 0)
        return Outcome(tiling.join(feedback), back_off, stuck, spent * tiling.rounds)

    def _listen(
        self, weight: Tensor, feedback: Tensor, steps: Tensor, update: int
    ) -> tuple[Tensor, Tensor]:
        """Simulate this rank's share of the steps. Return two estimates of G, and the rates."""
        tiling, ranks, tau = self.tiling, self.ranks, self.tau_ref
        network = operating_point.centred_network(tiling, weight, feedback, tau, self.psp, _BIAS)
        own = -(-steps[tiling.layer_of_tile] // (2 * ranks.count))
        replicas = replicas_for(int(own[own > 0].min()), len(own), tau, self.backend, weight.device)
        activity = simulate(
            network,
            -(-own // replicas),
            pairs=[(1, 0)],
            window=self.window,
            replicas=2 * replicas,
            splits=2,
            seed=derive_seed(self.seed, update, ranks.index),
            backend=self.backend,
        )
        return ranks.mean(activity.g[1, 0]), ranks.mean(activity.rates)

    def _agreed(self, values: Tensor) -> Tensor:
        """Ranks on unlike CPUs may round differently, and must still take the same decisions."""
        return self.ranks.first_value(values)
