"""The calibrated rule's calibrator, which computes its conditions from a few summaries of W.

It reads those through ``WeightProbe``, takes the slope of G from theory, and trusts the sensors.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from torchsal.hardware.chip import Tiles
from torchsal.hardware.simulated import SimulatedChip, SimulationSettings
from torchsal.neuron import values_of
from torchsal.rules.core.ranks import Ranks
from torchsal.rules.sal.constants import CONSTANTS, TINY
from torchsal.rules.sal.estimator import sum_and_difference
from torchsal.rules.sal.phase import Goal, Measurement, Pace
from torchsal.rules.sal.response import largest, linear_response, strength
from torchsal.rules.sal.weight_probe import WeightProbe
from torchsal.seeds import seeded_generator


class ProbingCalibrator:
    """Gives each synapse a scale, each tile a gain and each neuron a bias.

    The first updates of pretrained weights are weak in the tiles that hold an outlier, since it
    sets their gain. But they show that outlier in B. It is then scaled down, and the gain rises.

    Args:
        gain: The wanted strength of each tile's simulated W.
        back_off: The factor that earlier lock-ups have left on each layer's gain.
        largest_share: As in ``Damping``. The smaller it is, the shorter the updates are.
        is_ideal: Whether the neurons are alike, so that uneven rates show a lock-up early.

    Attributes:
        back_off: That factor for each tile, after the lock-ups of this phase.
        has_learned: For each tile, whether it has had an update without locking up.
    """

    def __init__(
        self,
        chip: SimulatedChip,
        settings: SimulationSettings,
        goals: Sequence[Goal],
        *,
        gain: float,
        back_off: Sequence[float],
        largest_share: float,
        is_ideal: bool,
        ranks: Ranks,
    ) -> None:
        tiles, (tau_ref, psp, window, _) = chip.tiles, settings
        self.chip, self._probe, self._ranks = chip, WeightProbe(chip), ranks
        self._gain, self._tau_ref = gain, tau_ref
        self.back_off, self.has_learned = tiles.by_tile(back_off), torch.zeros_like(tiles.layer) > 0
        self.spent = [0] * len(goals)
        growth = 1 if largest_share >= 1 else largest_share / 2
        self.paces = [
            Pace(math.ceil(growth * _shortest_update(goal, count, tau_ref)), growth)
            for goal, count in zip(goals, tiles.counts, strict=True)
        ]
        self._slope, self._noise = linear_response(tau_ref, psp, window, CONSTANTS.logit)
        self._mean_psp = float(values_of(psp, tau_ref).sum()) * CONSTANTS.on_share / tau_ref
        self._locked_below = CONSTANTS.locked if is_ideal else CONSTANTS.locked_on_a_chip
        is_exacting = any(x.tolerance or x.steps > CONSTANTS.first_phase * tau_ref for x in goals)
        self._peak = CONSTANTS.linear_peak if is_exacting else CONSTANTS.largest_peak
        self._tuned_for: Tensor | None = None

    def start(self, feedback: Tensor) -> tuple[Tensor, list[bool]]:
        """Scale down each layer's B that is far stronger than its W, and would lock neurons up.

        This also tells for each layer whether its W has any weight. If not, its B is now zero.
        """
        tiles = self.chip.tiles
        found = tiles.layer_max(self._choose_scales(feedback))
        wanted = tiles.layer_max(self._by_weight)
        factors = (wanted / found).where(found > CONSTANTS.strongest_feedback * wanted, 1.0)
        self._by_feedback *= factors[tiles.layer]
        self._tuned_for = feedback * factors[tiles.layer, None, None]
        self._unit = 1 / (wanted[tiles.layer] + TINY)
        return self._tuned_for, (wanted > TINY).tolist()

    def tune(self, feedback: Tensor) -> Tensor:
        if feedback is not self._tuned_for:  # For the first update, start() has done this.
            self._choose_scales(feedback)
        return feedback

    def measure(self, feedback: Tensor, steps: Sequence[int]) -> Measurement:
        tiles, ranks, tau_ref = self.chip.tiles, self._ranks, self._tau_ref
        strongest = torch.maximum(self._by_weight, self._by_feedback)
        has_weights = strongest > TINY
        gain = self._gain * self.back_off / strongest.where(has_weights, 1.0)
        gains = self._scales * gain[:, None, None]
        simulated = feedback * gains
        # Each neuron's bias cancels its mean input.
        summed = self._probe.summed_input(gains) + tiles.summed_input(simulated, is_feedback=True)
        biases = CONSTANTS.logit - self._mean_psp * summed
        own_steps = [-(-each // ranks.count) for each in steps]
        g, rates = map(ranks.mean, self.chip.measure_g(feedback, biases, gains, own_steps))
        self.spent = [before + each for before, each in zip(self.spent, steps, strict=True)]

        # A tile that has locked up loses this update, and tries a lower gain.
        lengths = tiles.by_tile(own_steps)
        is_locked = _variability(tiles, rates * tau_ref) < self._locked_below
        is_locked &= lengths >= CONSTANTS.judged_run * tau_ref
        self.back_off = self.back_off.where(~is_locked, CONSTANTS.back_off * self.back_off)
        is_usable = (lengths > 0) & ~is_locked
        self.has_learned |= is_usable

        # G = slope · flattening · gain · scale · (W − B) in each run, which is solved for the gap.
        inverse = tiles.present / self._scales
        flattening = _flattening(simulated, inverse)
        # A tile in which W and B are both zero is known to have no gap.
        to_gap = self._unit / (2 * self._slope * flattening * gain) * has_weights
        # The strongest directions are flattened less, and would overshoot.
        trust = (flattening / CONSTANTS.least_flattening).clamp_(max=1)
        both, difference = sum_and_difference(*g.unbind(1))
        inverse *= to_gap[:, None, None]
        difference *= self._noise_correction(difference, lengths * ranks.count)[:, None, None]
        return Measurement(both, difference, inverse, self._unit, trust * is_usable)

    def _noise_correction(self, difference: Tensor, steps: Tensor) -> Tensor:
        """Return a factor that pools each tile's noise with theory. It matters for tiny tiles."""
        tiles = self.chip.tiles
        ratio = 4 * self._noise**2 / (steps.clamp(min=1) * tiles.mean_square(difference) + TINY)
        weight = CONSTANTS.fewest_to_pool / (CONSTANTS.fewest_to_pool + tiles.synapses)
        return (1 + weight * (ratio - 1)).sqrt_()

    def _choose_scales(self, feedback: Tensor) -> Tensor:
        """Choose the scales, and note how strong each tile then is by its W and by its B.

        The stronger of the two sets the gain. This returns the largest singular value of B.
        """
        self._scales = _synapse_scales(self.chip.tiles, feedback)
        self._by_weight = self._probe.strength(self._scales)
        scaled = feedback * self._scales
        peak, singular = largest(scaled), strength(scaled)  # That divides them by their peak.
        # Neither one synapse nor all those of one neuron may leave the linear range.
        squares = scaled.square_()
        neuron = torch.maximum(squares.sum(1).amax(1), squares.sum(2).amax(1)).sqrt_()
        saturating = (neuron / CONSTANTS.largest_neuron).clamp_(min=1 / self._peak)
        saturating *= CONSTANTS.usual_gain * peak
        self._by_feedback = torch.maximum(singular / CONSTANTS.strongest_feedback, saturating)
        return singular


def _shortest_update(goal: Goal, tiles: int, tau_ref: int) -> int:
    if goal.tolerance is None and goal.expected_gap < CONSTANTS.lost_gap:
        return goal.steps  # G is linear in such a gap, so one update does as well as several.
    if goal.steps:
        return CONSTANTS.shortest_update * tau_ref
    # The gap must be judged well, since it ends the phase. One tile has few synapses for that.
    return (CONSTANTS.usual_update if tiles == 1 else 2 * CONSTANTS.shortest_update) * tau_ref


def _synapse_scales(tiles: Tiles, feedback: Tensor) -> Tensor:
    """Return a factor for each synapse that evens the tiles out.

    A tile bears only so much weight before it locks up, and a synapse's error is inversely
    proportional to its factor. For a given Σ (factor · W)², the sum of the squared errors is
    smallest if each factor is proportional to 1/√|W|. B stands in for W there. Beyond that, no
    synapse may saturate its target, and no neuron may be much stronger than the others. A fixed
    random sign for each synapse breaks up the few strong directions that trained weights have.

    W and B get the same factor, so B = W stays the fixed point.
    """
    synapses = tiles.synapses[:, None, None]
    squares = feedback.square()
    squares.div_(squares.sum((1, 2), keepdim=True) / synapses).nan_to_num_(0, 0)
    # From here on, these are the squares of the factors, and of the weights times the factors.
    factors = (squares + CONSTANTS.smallest_square).rsqrt_()
    squares.mul_(factors)
    most = CONSTANTS.largest_square * squares.sum((1, 2), keepdim=True) / synapses + TINY
    excess = squares.div(most).clamp_(min=1)
    factors.div_(excess), squares.div_(excess)
    for dim, neurons in enumerate(tiles.sides(tiles.neurons), start=1):
        own = squares.sum(dim, keepdim=True)
        usual = own.sum((1, 2), keepdim=True) / neurons.sum(1)[:, None, None]
        factors.div_((own / (CONSTANTS.outlying_neuron * usual + TINY)).clamp_(min=1))
    return factors.sqrt_().mul_(_signs(feedback.shape[1:]).to(feedback.device))


@lru_cache(maxsize=8)
def _signs(shape: torch.Size) -> Tensor:
    # A plain seed would repeat the draws of a user's weights, and so give them all one sign.
    generator = seeded_generator("cpu", "signs of the scales")
    return (
        torch.rand(shape, generator=generator, device="cpu", dtype=torch.float32).sub_(0.5).sign()
    )


def _variability(tiles: Tiles, on_shares: Tensor) -> Tensor:
    """Return for each tile 1 if every neuron is on half the time, and 0 if each is stuck."""
    return 4 * (on_shares * (1 - on_shares)).sum(1) / tiles.neurons.sum(1)


def _flattening(simulated: Tensor, inverse_scales: Tensor) -> Tensor:
    """Return the factor by which the input from other neurons flattens a tile's slope of G.

    That input is the Σ B² of a synapse's two neurons. Each synapse counts by its share of noise.
    """
    squares, weights = simulated.square_(), inverse_scales.square()
    crowding = sum((squares.sum(dim) * weights.sum(dim)).sum(1) for dim in (1, 2))
    return 1 / (1 + CONSTANTS.crowding * crowding / weights.sum((1, 2)))
