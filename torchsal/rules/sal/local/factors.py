"""Learn from the spikes how strongly W's steps and B's changes act at each synapse.

On a chip, a step of W moves the effective W by f times as much, and a change of B moves the
effective B by b times as much. The factors f and b differ between synapses, and nobody can read
them. But G measures the gap between the two effective weights, and a synapse knows its own past::

    gap = offset + f · (the sum of W's steps) − b · (the sum of B's changes)

So f and b are the slopes of a linear regression, which each synapse runs on its own measurements.
B then keeps up with W if it takes each step times f / b.

This is a Kalman filter in two stages. The first is a running mean of the measured gaps. The second
regresses each measurement's distance from that mean on the steps and changes that the mean has not
taken in yet. Arrays have a value for each synapse, as ``(tiles, out, in)``. A *pair* has a further
first dimension, for f and for b.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from torchsal.hardware import Substrate
from torchsal.rules.sal.sensors import Signal, dot

_FORWARD, _BACKWARD = 0, 1
# The slope k, which turns G into a gap, is known to about this share. Its error scales f and b.
_SLOPE_ERROR = 0.3
# Noise can suggest a negative factor. None is taken to be below this share of the expected one.
_SMALLEST = 0.1
# Drift keeps its direction for several phases, so it adds up faster than independent changes do.
_DRIFT_PERSISTENCE = 2.0
_TINY = 1e-12


class Spreads(NamedTuple):
    """The standard deviations of a chip's factors, which is all that the rule is told of them.

    Attributes:
        neuron: Of the gain that all synapses onto one neuron share.
        forward: Of a forward synapse's own factor.
        backward: Of a feedback synapse's own factor, times the one on its updates.
        drift: Of the change of a synapse's factor from one phase to the next.
    """

    neuron: float
    forward: float
    backward: float
    drift: float

    @classmethod
    def of(cls, substrate: Substrate, variation: float) -> Self:
        def of_product(*spreads: float) -> float:
            return math.sqrt(math.prod(1 + each**2 for each in spreads) - 1)

        forward = of_product(substrate.synapse, substrate.drift)
        backward = of_product(forward, substrate.update, variation)
        drift = substrate.drift * math.pi / 2 / substrate.drift_phases
        return cls(substrate.gain, forward, backward, drift)


class Factors(NamedTuple):
    """An estimate of f and b.

    Attributes:
        means: The pair of expected values.
        variances: The pair of their variances.
        covariance: The covariance of f and b.
    """

    means: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray

    @property
    def backward(self) -> np.ndarray:
        return self.means[_BACKWARD]

    def variance_of(self, moves: np.ndarray) -> np.ndarray:
        """Return the variance of f · moves[0] + b · moves[1]."""
        return (moves**2 * self.variances).sum(0) + 2 * moves.prod(0) * self.covariance

    def best_change(self, offset: np.ndarray | float, moves: np.ndarray) -> np.ndarray:
        """Return the change of B that best closes the gap offset + f · moves[0] + b · moves[1].

        In the mean square that is E[b · gap] / E[b²]. It is gap / b where b is well known, and more
        cautious where it is not.
        """
        square = self.backward**2 + self.variances[_BACKWARD]
        product = self.means.prod(0) + self.covariance
        return (self.backward * offset + product * moves[_FORWARD]) / square + moves[_BACKWARD]

    def step_factors(self) -> np.ndarray:
        """Return the best change of B for a step of 1 in W, which comes near f / b."""
        return self.best_change(0.0, np.array([1, 0], np.float32))


@dataclass
class FactorFilter:
    """What the measured gaps of one layer have shown so far.

    Its arrays are replaced and never changed in place, since a saved state shares their memory.

    Attributes:
        unit: All weights in here are multiplied by this gain, so that no square overflows.
        forward_axis: The axis along which the forward synapses onto one neuron lie.
        offset: The running mean of the measured gaps.
        variance: The variance of that mean's error.
        moves: The pair of W's steps and of minus B's changes, as far as the mean lacks them.
        squares: The regression's pair of sums of moves². All its sums are weighted by precision.
        cross: Its sum of the product of the two moves.
        products: Its pair of sums of moves times the measured distance from the running mean.
        priors: The pair of f and b that is expected of each synapse, from its neurons' others.
    """

    unit: float
    forward_axis: int
    offset: np.ndarray
    variance: np.ndarray
    moves: np.ndarray
    squares: np.ndarray
    cross: np.ndarray
    products: np.ndarray
    priors: np.ndarray

    @classmethod
    def start(cls, shape: tuple[int, ...], unit: float, rows_are_inputs: bool) -> Self:
        one, pair = np.zeros(shape, np.float32), np.zeros((2, *shape), np.float32)
        return cls(unit, 1 if rows_are_inputs else 2, one, one, pair, pair, one, pair, pair + 1)

    def factors(self, spreads: Spreads) -> Factors:
        """Estimate each synapse's factors from all measurements so far."""
        factors, _ = self._regression(spreads)
        return factors._replace(means=np.maximum(factors.means, _SMALLEST * self.priors))

    def gap(self, factors: Factors) -> np.ndarray:
        """Return the expected gap between the effective W and B."""
        return self.offset + (factors.means * self.moves).sum(0)

    def uncertainty(self, factors: Factors) -> np.ndarray:
        """Return the variance of the true gap around the expected one."""
        return self.variance + np.maximum(factors.variance_of(self.moves), 0)

    def move(self, steps: np.ndarray, changes: np.ndarray) -> None:
        """Note that W has taken these steps, and that B has been given these changes."""
        self.moves = self.moves + np.stack([steps, -changes])

    def drift(self, spreads: Spreads, weight: np.ndarray) -> None:
        """Trust the past less, since the factors have had a phase in which to wander."""
        added = _DRIFT_PERSISTENCE * spreads.drift**2
        self.variance = self.variance + 2 * added * weight**2
        kept = 1 / (1 + added * self.squares.sum(0))
        self.squares, self.cross = self.squares * kept, self.cross * kept
        self.products = self.products * kept

    def observe(self, measured: Signal, factors: Factors, spreads: Spreads) -> None:
        """Take in a measurement of the gaps. ``factors`` is the estimate from before it.

        If the layer's gaps miss the expected ones by more than noise and uncertainty explain, then
        something else has moved them: rounding, or weights that were set by hand. The running mean
        is then trusted less by just that excess. This also gives the first measurement its weight.
        """
        noise = max(measured.noise, _TINY)
        missed = (measured.g - self.gap(factors)) ** 2 - self.uncertainty(factors) - noise
        variance = self.variance + max(dot(missed, measured.valid) / measured.synapses, 0.0)
        precision, distance = measured.valid / (variance + noise), measured.g - self.offset
        weighted = precision * self.moves
        self.squares = self.squares + weighted * self.moves
        self.cross = self.cross + weighted[_FORWARD] * self.moves[_BACKWARD]
        self.products = self.products + weighted * distance
        share = variance * precision
        self.offset = self.offset + share * distance
        self.variance, self.moves = (1 - share) * variance, (1 - share) * self.moves
        self._pool(spreads)

    def _regression(self, spreads: Spreads) -> tuple[Factors, np.ndarray]:
        """Solve each synapse's regression, and also return how much it tells of its priors.

        This inverts a 2 × 2 matrix, in a form that allows a prior variance of 0.
        """
        own = np.array([spreads.forward, spreads.backward], np.float32).reshape(2, 1, 1, 1)
        prior = (own * self.priors) ** 2
        evidence, both = prior * self.squares, prior.prod(0)
        independent = np.maximum(self.squares.prod(0) - self.cross**2, 0)
        determinant = 1 + evidence.sum(0) + both * independent
        variances = prior * (1 + evidence[::-1]) / determinant
        covariance = -both * self.cross / determinant
        residuals = self._residuals(self.priors)
        means = self.priors + variances * residuals + covariance * residuals[::-1]
        precisions = (self.squares + prior[::-1] * independent) / determinant
        return Factors(means, variances, covariance), precisions

    def _residuals(self, means: np.ndarray) -> np.ndarray:
        """Return the gradient of the measurements' log likelihood at this pair of factors."""
        return self.products - self.squares * means - self.cross * means[::-1]

    def _pool(self, spreads: Spreads) -> None:
        """Estimate each neuron's gain from all of its synapses in a tile, as their prior.

        A synapse's own factor takes many measurements to show, but the gain that it shares with a
        hundred others shows at once. Each gain is shrunk toward the layer's mean, by as much as
        noise explains. That mean is measured on b, since B has changed most, and holds for f too.
        """
        spread, level = spreads.neuron**2, 1.0
        for side, axis in (_BACKWARD, 3 - self.forward_axis), (_FORWARD, self.forward_axis):
            factors, precisions = self._regression(spreads)
            votes = self._residuals(factors.means)[side] + precisions[side] * self.priors[side]
            votes, precision = (x.sum(axis, keepdims=True) for x in (votes, precisions[side]))
            doubt = 1 / (1 + spread * precision)
            if side == _BACKWARD:
                known = _SLOPE_ERROR**-2
                level = (known + dot(doubt, votes)) / (known + dot(doubt, precision))
            priors = self.priors.copy()
            priors[side] = np.maximum(doubt * (level + spread * votes), _SMALLEST)
            self.priors = priors
