"""From the sensors' readings to G, corrected by a muted baseline.

Neurons that do not reach each other make pairs of both orders equally often, in proportion to the
product of their rates. So in a muted run, a reading divided by that product is the sensor's own
factor: a₀ for the acausal sensor, and c₀ for the causal one. The local rule, ``OnlineSAL``, the
sampler and the microcircuit all estimate them here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.hardware.chip import PairCounts
from torchsal.hardware.simulated import MutedChip
from torchsal.rules.sal.estimator import GapEstimate, sum_and_difference

#: Standard errors by which a measurement must stand out from noise.
SIGNIFICANCE = 4.0
#: The bias, or what is added to it, for a baseline at high rates.
HIGH_RATE_SHIFT = 2.0
# A baseline that is taken once lasts this many τ: more for few synapses, whose errors show most.
_SHORTEST_BASELINE, _LONGEST_BASELINE, _BASELINE_WORK = 2**13, 2**16, 2**31
# Below this many sensors, their spread cannot be told from the baseline's noise.
_FEWEST_TO_POOL = 64
# With fewer pairs to expect, a working sensor may report none.
_FEWEST_PAIRS = 25


class Signal(NamedTuple):
    """G = acausal / (r_o·r_i·a₀) − causal / (r_o·r_i·c₀), which is about k · gain · (W − B).

    Attributes:
        g: G, for each synapse.
        valid: Where it means anything. Elsewhere it is 0.
        noise: The variance of its noise.
    """

    g: np.ndarray
    valid: np.ndarray
    noise: float

    @property
    def synapses(self) -> int:
        return max(int(self.valid.sum()), 1)

    @property
    def power(self) -> float:
        """The mean square of G without that noise."""
        estimate = GapEstimate.from_halves(dot(self.g, self.g) / self.synapses, self.noise)
        return max(estimate.signal, 0.0)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the dot product. NumPy's sum, unlike torch's, is the same on any number of threads."""
    return float((first * second).sum(dtype=np.float64))


@dataclass
class Sensors:
    """What muted runs have shown of each synapse's two sensors.

    Attributes:
        sums: The acausal readings, the causal ones and r_o·r_i, each summed over ``steps``.
        working: False where a sensor does not follow the rates.
        steps: How long the muted runs have been, in all.
        noise: The variance of G after one step of those runs.
        usual_noise: The same at the usual rates.
        at_high_rates: Whether those runs are made at high rates, where pairs are far more regular.
        unmutable: Whether the chip cannot be muted, so that the readings are taken as they come.
    """

    sums: np.ndarray
    working: np.ndarray
    steps: int = 0
    noise: float = 0.0
    usual_noise: float = 0.0
    at_high_rates: bool = False
    unmutable: bool = False

    @classmethod
    def start(cls, present: np.ndarray) -> Self:
        return cls(np.zeros((3, *present.shape), np.float32), present)

    def __post_init__(self) -> None:
        #: a₀ and c₀, along a first dimension. They are 0 where nothing is known.
        self.factors = np.ones_like(self.sums[:2])
        #: The variance that the baseline's own noise adds to G, and whether sensors differ at all.
        self.error, self.differ = 0.0, True
        if self.steps:
            self._estimate()

    def add(self, counts: PairCounts, steps: int, usable: np.ndarray) -> None:
        """Take in two muted runs of ``steps`` each."""
        new = np.stack([counts.acausal.sum(0), counts.causal.sum(0), counts.rate_products().sum(0)])
        self.sums = self.sums + steps * new * usable
        noise = self._signal(counts, usable, self._plain_factors()).noise * 2 * steps
        self.steps += 2 * steps
        self.noise += (noise - self.noise) * 2 * steps / self.steps
        self.usual_noise = self.usual_noise if self.at_high_rates else self.noise
        self._estimate()

    def calibrate_at_high_rates(self, counts: PairCounts, steps: int) -> None:
        """Replace the baseline by two runs at high rates, if that makes it less noisy.

        It does so only if every sensor has the same factor there as at the usual rates, which a
        sensor that saturates has not.
        """
        signal = self._signal(counts, self.working, self._plain_factors())
        noise = self.noise / self.steps
        expected = signal.noise + noise
        is_alike = signal.power - noise < SIGNIFICANCE * 2 * expected / math.sqrt(signal.synapses)
        is_alike = is_alike and abs(signal.g).max() < 1.5 * SIGNIFICANCE * math.sqrt(expected)
        is_whole = (
            signal.synapses == (self.working & (self.sums > 0).all(0)).sum() >= _FEWEST_TO_POOL
        )
        if is_alike and is_whole and signal.noise * 2 * steps < self.noise / 2:
            self.sums, self.steps, self.at_high_rates = np.zeros_like(self.sums), 0, True
            self.add(counts, steps, signal.valid)

    def check(self, counts: PairCounts, steps: int) -> None:
        """Find the sensors that do not report less in two muted runs at lower rates."""
        usual = self.sums / self.steps
        fall = counts.rate_products().mean(0) / np.maximum(usual[2], 1e-12)
        readings = np.stack([counts.acausal.mean(0), counts.causal.mean(0)])
        # What a working sensor reports is a count of pairs, with that count's noise.
        pairs = np.maximum(usual[2] * 2 * steps, 1e-12)
        highest = np.maximum(fall + 7 * np.sqrt(fall / pairs), (1 + fall) / 2) + 3 / pairs
        stuck = (readings > highest * usual[:2]).any(0) & (self.sums[2] > _FEWEST_PAIRS)
        self.working = self.working & ~stuck
        self._estimate()

    def do_without_baseline(self) -> None:
        self.unmutable = True
        self._estimate()

    def silent(self, counts: PairCounts, steps: int) -> np.ndarray:
        """Return the synapses with a sensor that has reported nothing, though it should have."""
        nothing = (counts.acausal.sum(0) == 0) | (counts.causal.sum(0) == 0)
        return nothing & (counts.rate_products().sum(0) * steps > _FEWEST_PAIRS)

    def signal(self, counts: PairCounts, usable: np.ndarray) -> Signal:
        """Return G of two runs, with each reading divided by its sensor's factor."""
        return self._signal(counts, usable, self.factors)

    def _signal(self, counts: PairCounts, usable: np.ndarray, factors: np.ndarray) -> Signal:
        valid = usable & self.working & (factors > 0).all(0) & (counts.rate_products() > 0).all(0)
        valid &= (counts.acausal.sum(0) > 0) | (counts.causal.sum(0) > 0)
        acausal, causal = np.where(valid, factors, 1)
        halves = counts.acausal / acausal - counts.causal / causal
        halves = halves * (valid / np.where(valid, 2 * counts.rate_products(), 1))
        both, difference = sum_and_difference(*halves)
        return Signal(both, valid, dot(difference, difference) / max(int(valid.sum()), 1))

    def _plain_factors(self) -> np.ndarray:
        return self.sums[:2] / np.maximum(self.sums[2], 1e-30)

    def _estimate(self) -> None:
        """Estimate each sensor's factor from the baseline.

        Only the ratio of a synapse's two factors shifts G, and the baseline measures it with noise.
        So each log ratio is shrunk toward the layer's mean, by as much as the spread of the ratios
        is explained by that noise. A ratio that stands far out of the noise is kept as measured.
        """
        factors, noise = self._plain_factors(), self.noise / self.steps
        self.factors, self.error, self.differ = factors, noise, True
        measured = self.working & (factors > 0).all(0)
        count = int(measured.sum())
        if count < (1 if self.unmutable else _FEWEST_TO_POOL):
            return
        acausal, causal = np.where(measured, factors, 1)
        ratios = np.log(acausal / causal)
        ratios -= (usual := float(ratios[measured].mean()))
        excess = max(dot(ratios, ratios * measured) / count - noise, 0.0)
        self.differ = excess > SIGNIFICANCE * noise * 2 / math.sqrt(count) and not self.unmutable
        kept = float(GapEstimate(excess, noise).best_share) if self.differ else 0.0
        if self.unmutable:
            ratios, usual = 0 * ratios, 0.0
        ratios = np.where(abs(ratios) > SIGNIFICANCE * math.sqrt(noise), ratios, kept * ratios)
        tilt = np.exp((ratios + usual) / 2)
        self.factors = np.stack([tilt, 1 / tilt]) * (np.sqrt(acausal * causal) * measured)
        self.error = kept * noise


def calibrated(chips: Sequence[MutedChip], known: Mapping[int, Tensor]) -> dict[int, Tensor]:
    """Return each chip's a₀ and c₀ as ``(2, out, in)``, and measure those that are not known."""
    return {x.identity: known[x.identity] if x.identity in known else _measured(x) for x in chips}


def _measured(chip: MutedChip) -> Tensor:
    """Take one baseline, at high rates. Its seed is the chip's, so all ranks find the same."""
    length = _BASELINE_WORK // math.prod(chip.shape)
    steps = chip.tau_ref * min(max(length, _SHORTEST_BASELINE), _LONGEST_BASELINE) // 2
    with progress.task("calibrating the sensors"):
        counts = chip.count_pairs(HIGH_RATE_SHIFT, steps, chip.identity)
    sensors = Sensors.start(np.ones((1, *chip.shape), bool))
    sensors.add(counts, steps, sensors.working)
    # The readings of a synapse that has made no pairs are taken as they come.
    return torch.from_numpy(np.where(sensors.factors > 0, sensors.factors, 1)[:, 0]).float()
