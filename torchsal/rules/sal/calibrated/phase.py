"""One phase of calibrated SAL, for layers whose tiles are simulated together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsal import progress
from torchsal.hardware.simulated import SimulatedTiles, SimulationSettings
from torchsal.hardware.tiling import Tiling, on_host
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal.calibrated import operating_point
from torchsal.rules.sal.calibrated.budget import Budget
from torchsal.rules.sal.calibrated.gap import gap_of, gap_terms
from torchsal.rules.sal.calibrated.weight_probe import WeightProbe
from torchsal.rules.sal.response import linear_response
from torchsal.seeds import derive_seed

# A B that is this much stronger than W would lock the neurons up, and is scaled down first. The
# limit is loose, so a few power iterations are enough to check it.
_STRONGEST_FEEDBACK, _ROUGH_ITERATIONS = 1.5, 3
# The factor on a layer's gain each time that its neurons lock up.
_BACK_OFF = 0.6
# The rates of a shorter run than this are too noisy to tell whether its neurons have locked up.
_JUDGED_REFRACTORY_TIMES = 64


class Outcome(NamedTuple):
    """What a phase has come to. Each field has an entry for each layer.

    Attributes:
        feedbacks: The new B, flat.
        back_off: The factor on the gain, after any lock-ups.
        stuck: Whether every update had to be thrown away.
        steps: The simulated steps that were spent.
        gap: The |W − B| / |B| that the spikes suggest. It is infinite if they told nothing.
        spikes: The spikes that each rank has simulated, as one sum over all layers.
    """

    feedbacks: Sequence[Tensor]
    back_off: np.ndarray
    stuck: np.ndarray
    steps: np.ndarray
    gap: np.ndarray
    spikes: int


@dataclass(frozen=True)
class Phase:
    """The conditions of one phase.

    Attributes:
        gain: The wanted strength of the simulated W.
        largest_share: The most of its gap that an update may close, lest a fast synapse overshoot.
    """

    tiling: Tiling
    budget: Budget
    gain: float
    largest_share: float
    settings: SimulationSettings
    seed: int
    ranks: Ranks

    def run(
        self,
        layers: Sequence[ReciprocalLayer],
        back_off: np.ndarray,
        expected: np.ndarray,
        variation: Sequence[Tensor] | None,
    ) -> Outcome:
        """Measure each layer's gap and close part of it, in turn, until the budget is spent.

        Args:
            layers: The layers of the tiling. Their B is read, and not changed.
            back_off: The factor that earlier lock-ups have left on each one's gain.
            expected: Each one's |W − B| / |B| as far as it is known, and otherwise infinity.
            variation: Each one's factors on its synapses' updates, if they differ.

        Raises:
            FloatingPointError: If a B is not finite.
        """
        tiling, (tau, psp, window, _) = self.tiling, self.settings
        stored = tiling.cut([layer.feedback for layer in layers])
        scales = operating_point.synapse_scales(tiling, stored)
        chip = SimulatedTiles(layers, tiling, scales, variation, self.settings)
        probe, feedback = WeightProbe(chip, tiling), stored * scales
        strength, was_too_strong = self._limit_feedback(probe, feedback)
        has_weights = strength > 1e-30
        slope = linear_response(tau, psp, window, operating_point.BIAS).slope

        left = np.where(has_weights, np.inf, 0)
        spent, kept = np.zeros((2, len(layers)), np.int64)
        spikes = 0
        for update in count():
            steps = self.budget.next_steps(update, left) * has_weights
            if not steps.any():
                break
            gain = np.where(has_weights, self.gain * back_off / np.maximum(strength, 1e-30), 1)
            with progress.part(*(x.max() / self.budget.most for x in (spent, spent + steps))):
                gains = tiling.by_tile(gain)
                g, terms, fired = self._measure(chip, probe, feedback, gains, steps, update)
            spikes += fired

            # A layer with a tile that has locked up loses this update, and tries a lower gain.
            locked = tiling.by_layer(terms[-1], np.minimum) < operating_point.LOCKED_BELOW
            locked &= steps >= _JUDGED_REFRACTORY_TIMES * tau * self.ranks.count
            accepted = (steps > 0) & ~locked
            back_off = np.where(locked, back_off * _BACK_OFF, back_off)

            prior = np.where(kept > 0, left, expected)
            gap = gap_of(tiling, terms, slope).with_prior(prior, tiling.sizes)
            share = gap.largest_share * gap.estimate.best_share
            share = np.minimum(share, self.largest_share) * accepted
            chip.update(feedback, g, tiling.by_tile(share * gap.unit / gain))
            spent, kept = spent + steps, kept + steps * accepted
            left = np.where(accepted, gap.relative_gap_after(share), np.where(locked, np.inf, left))
        # Undoing the scales rounds B, so a layer that has not changed keeps its stored numbers.
        stored.lerp_(feedback.div_(scales), tiling.by_tile((kept > 0) | was_too_strong))
        stuck = (spent > 0) & (kept == 0)
        return Outcome(tiling.join(stored), back_off, stuck, spent * tiling.rounds, left, spikes)

    def _limit_feedback(
        self, probe: WeightProbe, feedback: Tensor
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scale each B down in place if it is far stronger than W.

        Returns:
            The strength of each layer's W, and whether its B was scaled down.
        """
        terms = operating_point.strength_terms(feedback, _ROUGH_ITERATIONS)
        strengths = operating_point.strengths(self.tiling, probe.strength(), terms)
        of_weight, of_feedback = self.ranks.first_value(strengths)
        if not np.isfinite(of_feedback).all():
            raise FloatingPointError("B is not finite.")
        if (too_strong := of_feedback > _STRONGEST_FEEDBACK * of_weight).any():
            factors = np.where(too_strong, of_weight, 1) / np.where(too_strong, of_feedback, 1)
            feedback *= self.tiling.by_tile(factors)
        return of_weight, too_strong

    def _measure(
        self,
        chip: SimulatedTiles,
        probe: WeightProbe,
        feedback: Tensor,
        gain: Tensor,
        steps: np.ndarray,
        update: int,
    ) -> tuple[Tensor, np.ndarray, int]:
        """Simulate this rank's share of the steps, and average over the ranks.

        Returns:
            The sum of two runs' G, for each tile its ``gap_terms`` and its ``variability``, and
            the spikes of a rank.
        """
        tiling, ranks, simulated = self.tiling, self.ranks, feedback * gain
        through_feedback = tiling.summed_input(simulated, is_feedback=True)
        summed = [w + b for w, b in zip(probe.summed_input(gain), through_feedback, strict=True)]
        biases = operating_point.centring_biases(tiling, summed, self.settings)
        own_steps = -(-steps[tiling.layer_of_tile] // (2 * ranks.count))
        seed = derive_seed(self.seed, update, ranks.index)
        g, rates = map(ranks.mean, chip.run(feedback, biases, gain, own_steps, seed))
        both, terms = gap_terms(tiling, g, simulated)
        terms.append(operating_point.variability(tiling, rates, self.settings.tau_ref))
        # Ranks on unlike CPUs may round differently, and must still take the same decisions.
        fetched = ranks.first_value(on_host([*terms, rates.sum(1)]))
        return both, fetched[:-1], round(2 * float((fetched[-1] * own_steps).sum()))
