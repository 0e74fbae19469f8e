"""One phase of calibrated SAL for a set of tiled layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.engine import simulate
from torchsal.neuron import PSP, Window
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal import operating_point
from torchsal.rules.sal.batches import replicas_for
from torchsal.rules.sal.budget import Budget
from torchsal.rules.sal.gap import compare_halves, gap_of
from torchsal.rules.sal.response import linear_response
from torchsal.rules.sal.tiling import Tiling, on_host
from torchsal.seeds import derive_seed

# A B that is this much stronger than W would lock the neurons up, and is scaled down first.
_STRONGEST_FEEDBACK = 1.5
_BACK_OFF = 0.6
# A little under half the top rate: as informative, further from lock-up, and fewer spikes to send.
_BIAS = -0.3
# Shorter runs give no rates to judge by.
_JUDGED_REFRACTORY_TIMES = 64


class Outcome(NamedTuple):
    """The new Bs, flat, and for each layer:

    Attributes:
        back_off: the factor on its gain, after any lock-ups.
        stuck: whether every update had to be thrown away.
        steps: the simulated steps spent on it.
        gap: the |W − B| / |B| that its spikes suggest. Infinite if they told nothing.
    """

    feedbacks: Sequence[Tensor]
    back_off: np.ndarray
    stuck: np.ndarray
    steps: np.ndarray
    gap: np.ndarray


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
        back_off: np.ndarray,
        expected: np.ndarray,
        plasticity: Sequence[Tensor] | None,
    ) -> Outcome:
        """``expected`` is each layer's |W − B| / |B| as far as it is known, and else infinite."""
        tiling, tau = self.tiling, self.tau_ref
        stored = tiling.cut(feedbacks)
        evening = operating_point.evening_factors(tiling, stored)
        weight, feedback = tiling.cut(weights).mul_(evening), stored * evening
        factors = None if plasticity is None else tiling.cut(plasticity)
        # All that is taken from W outside the simulation: one number a layer, for its gain.
        size, feedback_size = self.ranks.first_value(
            operating_point.strengths(tiling, weight, feedback)
        )
        if not np.isfinite(feedback_size).all():
            raise FloatingPointError("B is not finite.")
        if (too_strong := feedback_size > _STRONGEST_FEEDBACK * size).any():
            feedback *= tiling.by_tile(
                np.where(too_strong, size, 1) / np.where(too_strong, feedback_size, 1)
            )
        live = size > 1e-30
        slope = linear_response(tau, self.psp, self.window, _BIAS).slope

        left = np.where(live, np.inf, 0)
        spent, kept = np.zeros((2, len(size)), np.int64)
        for update in count():
            steps = self.budget.next_steps(update, left) * live
            if not steps.any():
                break
            gain = np.where(live, self.gain * back_off / np.maximum(size, 1e-30), 1)
            with progress.part(*(x.max() / self.budget.most for x in (spent, spent + steps))):
                estimate, rows = self._listen(weight, feedback, tiling.by_tile(gain), steps, update)
            # Ranks on unlike CPUs may round differently, and must still take the same decisions.
            rows = self.ranks.first_value(rows)

            stuck = tiling.by_layer(rows[-1], np.minimum) < operating_point.LOCKED_BELOW
            locked = stuck & (steps >= _JUDGED_REFRACTORY_TIMES * tau * self.ranks.count)
            accepted = (steps > 0) & ~locked
            back_off = np.where(locked, back_off * _BACK_OFF, back_off)

            prior = np.where(kept > 0, left, expected)
            gap = gap_of(tiling, rows, slope).informed(prior, tiling.sizes)
            share = np.minimum(gap.best_share, self.largest_share) * accepted
            spent, kept = spent + steps, kept + steps * accepted
            change = estimate if factors is None else estimate.mul_(factors)
            feedback.addcmul_(change, tiling.by_tile(share * gap.unit / gain))
            left = np.where(accepted, gap.left_after(share), np.where(locked, np.inf, left))
        stuck = (spent > 0) & (kept == 0)
        # A layer that has learned nothing gets its very B back.
        stored.lerp_(feedback.div_(evening), tiling.by_tile((kept > 0) | too_strong))
        return Outcome(tiling.join(stored), back_off, stuck, spent * tiling.rounds, left)

    def _listen(
        self, weight: Tensor, feedback: Tensor, gain: Tensor, steps: np.ndarray, update: int
    ) -> tuple[Tensor, np.ndarray]:
        """Simulate this rank's share of the steps. Return G, and each tile's statistics."""
        tiling, ranks, tau, feedback = self.tiling, self.ranks, self.tau_ref, feedback * gain
        network = operating_point.centred_network(
            tiling, weight * gain, feedback, tau, self.psp, _BIAS
        )
        own = -(-steps[tiling.layer_of_tile] // (2 * ranks.count))
        replicas = replicas_for(int(own[own > 0].min()), len(own), tau, self.backend, weight.device)
        activity = simulate(
            network,
            torch.from_numpy(-(-own // replicas)),
            pairs=[(1, 0)],
            window=self.window,
            replicas=2 * replicas,
            splits=2,
            seed=derive_seed(self.seed, update, ranks.index),
            backend=self.backend,
            check_finite=False,
        )
        estimate, rows = compare_halves(tiling, ranks.mean(activity.g[1, 0]), feedback)
        liveliness = operating_point.liveliness(tiling, ranks.mean(activity.rates), tau)
        return estimate, on_host([*rows, liveliness])
