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
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal.calibrated import operating_point
from torchsal.rules.sal.calibrated.budget import Budget
from torchsal.rules.sal.calibrated.damping import DampedUpdates
from torchsal.rules.sal.calibrated.gap import Measurement, Scales, gap_of, measure
from torchsal.rules.sal.calibrated.record import Record, Remaining
from torchsal.rules.sal.response import linear_response
from torchsal.rules.sal.weight_probe import WeightProbe
from torchsal.seeds import derive_seed

# A B that is this much stronger than W would lock the neurons up.
_STRONGEST_FEEDBACK = 1.5
# The factor on a tile's gain each time that its neurons lock up.
_BACK_OFF = 0.6
# The rates of a shorter run than this are too noisy to tell whether its neurons have locked up.
_JUDGED_REFRACTORY_TIMES = 64
_NO_STRENGTH = 1e-30


class Outcome(NamedTuple):
    """What a phase has come to. Each field has an entry for each layer.

    Attributes:
        feedbacks: The new B, flat.
        back_off: The factor on the gain, after any lock-ups.
        stuck: Whether a tile has had every update thrown away.
        steps: The simulated steps that each tile has had.
        remaining: The gap that the spikes suggest.
        size: The sum of B², by which the gaps of a large layer's blocks are weighted.
        spikes: The spikes that each rank has simulated, as one sum over all layers.
    """

    feedbacks: Sequence[Tensor]
    back_off: np.ndarray
    stuck: np.ndarray
    steps: np.ndarray
    remaining: Remaining
    size: np.ndarray
    spikes: int


@dataclass(frozen=True)
class Phase:
    """The conditions of one phase.

    Attributes:
        gain: The wanted strength of the simulated W.
        largest_share: The most of its gap that an update may close, lest a fast synapse overshoot.
        locked_below: The ``variability`` below which a tile counts as locked up.
        peak_strength: Limits the gain by B's largest entry, as ``operating_point.strengths`` says.
    """

    tiling: Tiling
    budget: Budget
    gain: float
    largest_share: float
    locked_below: float
    peak_strength: float
    settings: SimulationSettings
    seed: int
    ranks: Ranks

    def run(
        self,
        chip: SimulatedTiles,
        feedbacks: Sequence[Tensor],
        back_off: np.ndarray,
        expected: np.ndarray,
        allowed: np.ndarray,
    ) -> Outcome:
        """Measure each tile's gap and close part of it, in turn, until the budget is spent.

        The first updates of pretrained weights are weak in the tiles that hold an outlier, since it
        sets their gain. But they show that outlier. It is then turned down, and the gain rises.

        Args:
            chip: The layers' tiles.
            feedbacks: Each layer's B, which is not changed.
            back_off: The factor that earlier lock-ups have left on each layer's gain.
            expected: Each layer's |W − B| / |B| as far as it is known, and otherwise infinity.
            allowed: The gap that each layer may be left with, for less lag.

        Raises:
            FloatingPointError: If a B is not finite.
        """
        tiling, (tau, psp, window, _) = self.tiling, self.settings
        slope = linear_response(tau, psp, window, operating_point.BIAS).slope
        probe, feedback = WeightProbe(chip, tiling), tiling.cut(feedbacks)
        scales, strength = self._tune(probe, feedback, may_shrink=True)
        has_weights = tiling.by_layer(strength, np.maximum) > _NO_STRENGTH
        record, back_off, spikes = Record(tiling, has_weights), back_off[tiling.layer_of_tile], 0
        # Only synapses that differ much in their rates can overshoot.
        synapses = DampedUpdates(chip, tiling) if self.largest_share < 1 else chip
        for update in count():
            steps = self.budget.next_steps(update, record.remaining) * has_weights
            if not steps.any():
                break
            if record.needs_tuning(steps):
                scales, strength = self._tune(probe, feedback)
            # A tile in which W and B are both zero has nothing to learn.
            is_empty, tile_steps = strength <= _NO_STRENGTH, steps[tiling.layer_of_tile]
            gain = np.where(is_empty, 1, self.gain * back_off / (strength + _NO_STRENGTH))
            span = np.array([record.spent.max(), (record.spent + steps).max()]) / self.budget.likely
            with progress.part(*span.clip(max=1)):
                seen, terms, fired = self._measure(
                    chip, probe, feedback, scales, gain, tile_steps, update
                )
            spikes += fired

            # A tile that has locked up loses this update, and tries a lower gain.
            locked = terms[-1] < self.locked_below
            locked &= tile_steps >= _JUDGED_REFRACTORY_TIMES * tau * self.ranks.count
            back_off = np.where(locked, back_off * _BACK_OFF, back_off)

            prior = np.where(record.spent > 0, record.remaining.gap, expected)
            gap = gap_of(tiling, terms, slope, gain, is_empty)
            gap, error = gap.with_prior(tiling, prior, record.gap_squares)
            most = np.minimum(gap.largest_share, self.largest_share) * (tile_steps > 0) * ~locked
            s, n = gap.estimate
            room = allowed[tiling.layer_of_tile] ** 2 * gap.feedback * (s + n) - s * n
            eager = (room > 0) * (s + np.sqrt(room.clip(0))) / np.maximum(s + n, 1e-300)
            share = np.minimum(np.maximum(gap.largest_share * gap.estimate.best_share, eager), most)
            # An unmistakable gap is closed at once, however noisy the rest of its tile is.
            step, jump = (tiling.on_device(x * gap.unit) for x in (share, most - share))
            synapses.update(feedback, seen.signal, seen.is_unmistakable.mul_(jump).add_(step))
            record.add(steps, gap, error, share, locked)
        stuck = (record.spent > 0) & ~tiling.by_layer(record.has_learned, np.logical_and)
        size = tiling.average(record.feedback_squares) * tiling.sizes * has_weights
        back_off = tiling.average(back_off)
        return Outcome(
            tiling.join(feedback), back_off, stuck, record.spent, record.remaining, size, spikes
        )

    def _tune(
        self, probe: WeightProbe, feedback: Tensor, may_shrink: bool = False
    ) -> tuple[Scales, np.ndarray]:
        """Choose each synapse's scale from B, and find each tile's strength at those scales.

        With ``may_shrink``, a layer's B that is far stronger than its W is first scaled down, as a
        whole and in place.
        """
        tiling, scales = self.tiling, operating_point.synapse_scales(self.tiling, feedback)
        strengths = operating_point.strengths(
            tiling, probe.strength(scales), feedback * scales, self.peak_strength
        )
        strengths = self.ranks.first_value(strengths)
        if not np.isfinite(strengths).all():
            raise FloatingPointError("B is not finite.")
        wanted, found, _ = tiling.by_layer(strengths, np.maximum)
        if may_shrink and (too_strong := found > _STRONGEST_FEEDBACK * wanted).any():
            factors = np.where(too_strong, wanted, 1) / np.where(too_strong, found, 1)
            factors = factors[tiling.layer_of_tile]
            feedback *= tiling.on_device(factors)
            strengths[1:] *= factors
        strengths[1] /= _STRONGEST_FEEDBACK
        return Scales(tiling, scales), strengths.max(0)

    def _measure(
        self,
        chip: SimulatedTiles,
        probe: WeightProbe,
        feedback: Tensor,
        scales: Scales,
        gain: np.ndarray,
        steps: np.ndarray,
        update: int,
    ) -> tuple[Measurement, np.ndarray, int]:
        """Simulate this rank's share of each tile's steps, and average over the ranks.

        Returns:
            The measurement, its terms and each tile's ``variability`` as rows on the host, and the
            spikes of a rank.
        """
        tiling, ranks, factors = (
            self.tiling,
            self.ranks,
            scales.values * self.tiling.on_device(gain),
        )
        simulated = feedback * factors
        through_feedback = tiling.summed_input(simulated, is_feedback=True)
        summed = [w + b for w, b in zip(probe.summed_input(factors), through_feedback, strict=True)]
        biases = operating_point.centring_biases(tiling, summed, self.settings)
        own_steps = -(-steps // (2 * ranks.count))
        seed = derive_seed(self.seed, update, ranks.index)
        g, rates = map(ranks.mean, chip.run(feedback, biases, factors, own_steps, seed))
        seen = measure(tiling, g, simulated, scales)
        variability = operating_point.variability(tiling, rates, self.settings.tau_ref)
        # Ranks on unlike CPUs may round differently, and must still take the same decisions.
        fetched = ranks.first_value(on_host([*seen.terms, variability, rates.sum(1)]))
        return seen, fetched[:-1], round(2 * float((fetched[-1] * own_steps).sum()))
