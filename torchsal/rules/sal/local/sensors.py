"""From readings to G, by a muted baseline: with no coupling, a reading shows its sensor alone."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from torchsal.rules.sal.local.chip import Heard

#: Standard errors by which a measurement must stand out from noise.
SIGNIFICANCE = 4.0
# Below this many sensors, their spread cannot be told from the baseline's noise.
_FEWEST_TO_POOL = 64
# With fewer pairs to expect, a sound sensor may report none.
_FEWEST_PAIRS = 25


class Signal(NamedTuple):
    """G = acausal / (r_o·r_i·a₀) − causal / (r_o·r_i·c₀), which is about k · gain · (W − B).

    Attributes:
        valid: where it means anything. Elsewhere it is 0.
        noise: the variance of its noise.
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
        return max(dot(self.g, self.g) / self.synapses - self.noise, 0.0)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Numpy's sums, unlike torch's, do not depend on the number of threads."""
    return float((first * second).sum(dtype=np.float64))


@dataclass
class Sensors:
    """What muted runs have shown of each synapse's two sensors.

    Attributes:
        sums: the acausal readings, the causal ones and r_o·r_i, each summed over ``steps``.
        noise, usual_noise: the variance of G after one step of those runs, and at the usual rates.
        is_loud: whether those runs are made at high rates, where pairs are far more regular.
        working: false where a sensor does not follow the rates.
        trusted: whether to do without a baseline, since the chip cannot be muted.
    """

    sums: np.ndarray
    working: np.ndarray
    steps: int = 0
    noise: float = 0.0
    usual_noise: float = 0.0
    is_loud: bool = False
    trusted: bool = False

    @classmethod
    def start(cls, present: np.ndarray) -> Self:
        return cls(np.zeros((3, *present.shape), np.float32), present)

    def __post_init__(self) -> None:
        self._factors = np.ones_like(self.sums[:2])
        #: The variance that the baseline's own noise adds to G, and whether sensors differ at all.
        self.error, self.differ = 0.0, True
        if self.steps:
            self._estimate()

    def add(self, heard: Heard, steps: int, usable: np.ndarray) -> None:
        """Take in two muted runs of ``steps`` each."""
        new = np.stack([heard.acausal.sum(0), heard.causal.sum(0), heard.chance().sum(0)])
        self.sums = self.sums + steps * new * usable
        noise = self._signal(heard, usable, self._plain_factors()).noise * 2 * steps
        self.steps += 2 * steps
        self.noise += (noise - self.noise) * 2 * steps / self.steps
        self.usual_noise = self.usual_noise if self.is_loud else self.noise
        self._estimate()

    def try_loud(self, heard: Heard, steps: int) -> None:
        """Start over from two runs at high rates, if the sensors answer there as before."""
        signal, noise = (
            self._signal(heard, self.working, self._plain_factors()),
            self.noise / self.steps,
        )
        expected = signal.noise + noise
        is_alike = signal.power - noise < SIGNIFICANCE * 2 * expected / math.sqrt(signal.synapses)
        is_alike = is_alike and abs(signal.g).max() < 1.5 * SIGNIFICANCE * math.sqrt(expected)
        is_whole = (
            signal.synapses == (self.working & (self.sums > 0).all(0)).sum() >= _FEWEST_TO_POOL
        )
        if is_alike and is_whole and signal.noise * 2 * steps < self.noise / 2:
            self.sums, self.steps, self.is_loud = np.zeros_like(self.sums), 0, True
            self.add(heard, steps, signal.valid)

    def check(self, quiet: Heard, steps: int) -> None:
        """Find the sensors that do not report less in two muted runs at lower rates."""
        usual = self.sums / self.steps
        fall = quiet.chance().mean(0) / np.maximum(usual[2], 1e-12)
        readings = np.stack([quiet.acausal.mean(0), quiet.causal.mean(0)])
        # What a sound sensor reports is a count of pairs, with that count's noise.
        pairs = np.maximum(usual[2] * 2 * steps, 1e-12)
        highest = np.maximum(fall + 7 * np.sqrt(fall / pairs), (1 + fall) / 2) + 3 / pairs
        stuck = (readings > highest * usual[:2]).any(0) & (self.sums[2] > _FEWEST_PAIRS)
        self.working = self.working & ~stuck
        self._estimate()

    def do_without_baseline(self) -> None:
        self.trusted = True
        self._estimate()

    def silent(self, heard: Heard, steps: int) -> np.ndarray:
        """The synapses with a sensor that has reported nothing, where it should have."""
        nothing = (heard.acausal.sum(0) == 0) | (heard.causal.sum(0) == 0)
        return nothing & (heard.chance().sum(0) * steps > _FEWEST_PAIRS)

    def signal(self, heard: Heard, usable: np.ndarray) -> Signal:
        return self._signal(heard, usable, self._factors)

    def _signal(self, heard: Heard, usable: np.ndarray, factors: np.ndarray) -> Signal:
        """The two runs agree in the gap, and differ in the noise."""
        valid = usable & self.working & (factors > 0).all(0) & (heard.chance() > 0).all(0)
        valid &= (heard.acausal.sum(0) > 0) | (heard.causal.sum(0) > 0)
        acausal, causal = np.where(valid, factors, 1)
        halves = heard.acausal / acausal - heard.causal / causal
        first, second = halves * (valid / np.where(valid, 2 * heard.chance(), 1))
        difference = first - second
        return Signal(first + second, valid, dot(difference, difference) / max(int(valid.sum()), 1))

    def _plain_factors(self) -> np.ndarray:
        return self.sums[:2] / np.maximum(self.sums[2], 1e-30)

    def _estimate(self) -> None:
        """Believe the ratio of two sensors only as far as such ratios exceed their noise."""
        factors, noise = self._plain_factors(), self.noise / self.steps
        self._factors, self.error, self.differ = factors, noise, True
        known = self.working & (factors > 0).all(0)
        count = int(known.sum())
        if count < (1 if self.trusted else _FEWEST_TO_POOL):
            return
        acausal, causal = np.where(known, factors, 1)
        ratios = np.log(acausal / causal)
        ratios -= (usual := float(ratios[known].mean()))
        excess = max(dot(ratios, ratios * known) / count - noise, 0.0)
        self.differ = excess > SIGNIFICANCE * noise * 2 / math.sqrt(count) and not self.trusted
        belief = excess / max(excess + noise, 1e-30) if self.differ else 0.0
        if self.trusted:
            ratios, usual = 0 * ratios, 0.0
        ratios = np.where(abs(ratios) > SIGNIFICANCE * math.sqrt(noise), ratios, belief * ratios)
        tilt = np.exp((ratios + usual) / 2)
        self._factors = np.stack([tilt, 1 / tilt]) * (np.sqrt(acausal * causal) * known)
        self.error = belief * noise
