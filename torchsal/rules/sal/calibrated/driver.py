"""Runs the calibrated rule for ``SAL``, and keeps what it has found in the rule's state."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.hardware import Substrate
from torchsal.hardware.simulated import SimulatedTiles
from torchsal.hardware.tiling import Shape, Tiling, count_rounds
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.finding import Layers
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.core.weights import check_feedback, fastest_factor
from torchsal.rules.sal.batches import Block, blocks_of
from torchsal.rules.sal.calibrated import budget, schedule
from torchsal.rules.sal.calibrated.operating_point import (
    FIRST_PEAK_STRENGTH,
    LATER_PEAK_STRENGTH,
    LOCKED_BELOW,
    LOCKED_ON_SUBSTRATE_BELOW,
)
from torchsal.rules.sal.calibrated.phase import Outcome, Phase
from torchsal.rules.sal.calibrated.record import Remaining
from torchsal.rules.sal.spike_timing import SpikeTimingRule
from torchsal.seeds import derive_seed

_GAIN_RECOVERY = 1.02
# A synapse that closes more than twice its gap in an update swings ever wider.
_MOST_OVERSHOOT = 1.8
_MOST_PARTS = 16
_MOST_NAMED = 5


@dataclass(frozen=True)
class CalibratedDriver:
    """One phase of the calibrated rule.

    Attributes:
        rule: The rule, whose state is read and written.
        steps: The simulated steps for each layer, if the user has fixed them.
        tolerance: The angle to get under, in degrees.
        gain: The wanted strength of the simulated W.
        goes_on: Whether a layer that is above the tolerance after ``steps`` gets more.
        updates: The most updates for a layer that has had a phase before, without ``steps``.
        lengths: For the layers whose update is longer than usual, how many times as long it is.
        adapts: Whether the rule schedules its own phases, and so needs a mark of each.
        fresh: The names of layers that count as new, although they may have had a phase.
        tiling_of: Returns the tiling of some shapes on a device.
        missed: The angle of each layer so far whose first phase has ended above the tolerance.
    """

    rule: SpikeTimingRule
    steps: int | None
    tolerance: float
    gain: float
    goes_on: bool
    updates: int
    lengths: Mapping[str, int]
    adapts: bool
    fresh: Collection[str]
    tiling_of: Callable[[tuple[Shape, ...], torch.device], Tiling]
    missed: dict[str, float] = field(default_factory=dict)

    def run(
        self, batch: Layers, places: list[int], expected: Mapping[str, float]
    ) -> list[tuple[Tensor, int]]:
        """Align a batch of layers.

        Args:
            batch: The layers, by name.
            places: Their positions in the rule.
            expected: The |W − B| / |B| of those for which it is known.

        Returns:
            Each layer's new B, and the simulated steps that were spent on it.
        """
        rule, layers = self.rule, list(batch.values())
        if layers[0].substrate.sensor:
            rule.warn_once(
                "sensors",
                "SAL(local=False) takes the readings of the substrate's uneven sensors as they "
                "come, so B will settle away from W. Leave local out to have them corrected.",
            )
        back_offs = rule.state.get("back_off", {})  # A layer has an entry from its first phase on.
        is_new = np.array([at not in back_offs for at in places]) | np.isin([*batch], [*self.fresh])
        priors, ranks = [expected.get(x, np.inf) for x in batch], rule.copies_of(next(iter(batch)))
        lengths = np.array([self.lengths.get(name, 1) for name in batch])
        try:
            outcome = self._align(layers, places, is_new, lengths, priors, ranks)
        except FloatingPointError:
            check_feedback(batch)
            raise
        gaps = outcome.remaining.gap.tolist()
        rule.spikes += outcome.spikes
        if local := rule.state.get("local"):  # These layers may have been on a chip before.
            rule.state["local"] = {at: each for at, each in local.items() if at not in places}
        back_offs = back_offs | dict(zip(places, outcome.back_off.tolist(), strict=True))
        # A W of zeros, as a fresh adapter has, gets no steps. Its first phase is still to come.
        empty = set(compress(places, outcome.steps == 0))
        rule.state["back_off"] = {at: each for at, each in back_offs.items() if at not in empty}
        if self.adapts:
            rule.state["marks"] = rule.state.get("marks", {}) | {
                at: schedule.mark_of(layer, rule.steps_of(at), gap)
                for at, layer, gap in zip(places, layers, gaps, strict=True)
            }
        for name in compress(batch, outcome.stuck):
            rule.warn_once(
                "activity",
                f"The neurons of layer {name!r} were silent or saturated for a whole phase, which "
                "was thrown away. SAL lowers the gain by itself; if the angle does not fall, pass "
                "a smaller gain.",
            )
        for name, gap in compress(zip(batch, gaps, strict=True), is_new):
            if (angle := math.degrees(math.atan(gap))) > self.tolerance:
                self.missed[name] = angle
        rounds = [count_rounds(layer.whole_matrix_shape) for layer in layers]
        return list(zip(outcome.feedbacks, (outcome.steps * rounds).tolist(), strict=True))

    def warn_of_missed(self) -> None:
        """Name the layers whose first phase has not reached the tolerance, the worst first."""
        if not self.missed:
            return
        worst = sorted(self.missed.items(), key=lambda each: -each[1])
        named = ", ".join(f"{name!r} (about {angle:.2g}°)" for name, angle in worst[:_MOST_NAMED])
        named += f" and {len(worst) - _MOST_NAMED} more" if len(worst) > _MOST_NAMED else ""
        remedy = "Raise steps, or leave it out" if not self.goes_on else "Call rule.step() for more"
        self.rule.warn_once(
            "tolerance",
            f"SAL's first phase has not brought B within the tolerance of {self.tolerance:g}° in "
            f"{named}. {remedy}, or raise the tolerance.",
        )

    def _align(
        self,
        layers: Sequence[ReciprocalLayer],
        places: list[int],
        is_new: np.ndarray,
        lengths: np.ndarray,
        expected: list[float],
        ranks: Ranks,
    ) -> Outcome:
        """Run the phase: on all layers together, or on one large layer block by block."""
        rule, first = self.rule, layers[0]
        back_offs = rule.state.get("back_off", {})
        back_off = np.minimum([back_offs.get(at, 1.0) * _GAIN_RECOVERY for at in places], 1)
        variation = list(map(rule.variation_of, layers, places)) if rule.variation else []
        # A shard's tiles get the steps that they would get in the whole layer.
        rounds = np.array([count_rounds(layer.whole_matrix_shape) for layer in layers])
        seed = derive_seed(rule.seed_of(places[0]), rule.phases_of(places[0]), places[0])

        def simulate(
            parts: Sequence[ReciprocalLayer | Block], variation: list[Tensor], seed: int
        ) -> Outcome:
            tiling = self.tiling_of(tuple(x.matrix_shape for x in parts), first.feedback.device)
            phase = self._phase(tiling, rounds, is_new, lengths, first.substrate, seed, ranks)
            chip = SimulatedTiles(parts, tiling, variation, rule.settings)
            return phase.run(chip, [x.feedback for x in parts], back_off, np.array(expected))

        blocks = blocks_of(first) if len(layers) == 1 else []
        if not blocks:
            return simulate(layers, variation, seed)
        feedback, outcomes = first.feedback.new_empty(first.matrix_shape), []
        for number, block in enumerate(progress.each(blocks)):
            own = [each.reshape(feedback.shape)[block.where] for each in variation]
            outcome = simulate([block], own, derive_seed(seed, "block", number))
            feedback[block.where] = outcome.feedbacks[0].view(block.matrix_shape)
            outcomes.append(outcome._replace(feedbacks=()))
        return _merged(outcomes, feedback)

    def _phase(
        self,
        tiling: Tiling,
        rounds: np.ndarray,
        is_new: np.ndarray,
        lengths: np.ndarray,
        substrate: Substrate,
        seed: int,
        ranks: Ranks,
    ) -> Phase:
        rule, sizes = self.rule, tiling.sizes
        whole: budget.Budget
        if self.steps is None:
            first = budget.ToleranceBudget(self.tolerance, sizes, rule.tau_ref)
            aim = schedule.target_angle(self.tolerance, sizes) if self.adapts else self.tolerance
            later = budget.UpkeepBudget(aim, self.updates, rule.tau_ref, lengths)
            whole = budget.EitherBudget(is_new, first, later)
        else:
            whole = budget.FixedBudget(self.steps, rounds, rule.tau_ref)
            if self.goes_on:
                whole = budget.ToleranceBudget(self.tolerance, sizes, rule.tau_ref, opening=whole)
        # A synapse's effective step is scaled by all of these. Only their spreads are known here.
        spreads = rule.variation, substrate.update, substrate.synapse, substrate.gain
        largest_share = _MOST_OVERSHOOT / fastest_factor(spreads, int(tiling.sizes.max()))
        split = budget.SplitBudget(whole, min(math.ceil(1 / largest_share), _MOST_PARTS))
        locked_below = LOCKED_BELOW if substrate.is_ideal else LOCKED_ON_SUBSTRATE_BELOW
        peak_strength = FIRST_PEAK_STRENGTH if is_new.any() else LATER_PEAK_STRENGTH
        limits = self.gain, largest_share, locked_below, peak_strength
        return Phase(tiling, split, *limits, rule.settings, seed, ranks)


def _merged(blocks: Sequence[Outcome], feedback: Tensor) -> Outcome:
    """Sum up the outcomes of one layer's blocks, whose new B is ``feedback``."""
    _, back_off, stuck, steps, remaining, size, spikes = map(np.array, zip(*blocks, strict=True))
    shares = size / max(size.sum(), 1e-300)
    gap, error = remaining.swapaxes(0, 1)
    together = Remaining(np.sqrt((shares * gap**2).sum(0)), (shares * error).sum(0))
    return Outcome(
        [feedback],
        back_off.mean(0),
        stuck.max(0),
        steps.max(0),
        together,
        size.sum(0),
        int(spikes.sum()),
    )
