"""A phase of the local rule for a B that follows, on a chip whose synapses act unevenly."""

import math

import numpy as np

from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.factors import FactorFilter, Factors, Spreads
from torchsal.rules.sal.local.learner import Learner
from torchsal.rules.sal.sensors import Signal, dot

# The filter keeps all that it has measured, so a few long updates do as well as many short ones.
_GROWTH, _LATER_UPDATE_REFRACTORY_TIMES = 1.5, 4096
# Each step that B follows is rounded anew. Between phases that adds up to about this variance, in
# levels of the grid. The search for the best range of a grid narrows it by this factor at a time.
_ROUNDING, _NARROWING = 0.7, 0.85


class FactorLearner(Learner):
    """Updates B by what a :class:`FactorFilter` makes of each measurement.

    Args:
        bench: The chip, and what is known of it.
        feedback: B at the start of the phase.
        has_own_neuron: Whether the chip runs a user's neuron.
        spreads: How uneven the chip's factors are.
        bits: The resolution of its weights, or None if they are exact.
        rows_are_inputs: Whether the layer's weight is stored transposed.
    """

    _growth = _GROWTH

    def __init__(
        self,
        bench: Bench,
        feedback: np.ndarray,
        has_own_neuron: bool,
        spreads: Spreads,
        bits: int | None,
        rows_are_inputs: bool,
    ) -> None:
        super().__init__(bench, feedback, has_own_neuron)
        self._spreads, self._rows_are_inputs = spreads, rows_are_inputs
        self._levels = None if bits is None else 2 ** (bits - 1) - 1

    def catch_up(self, steps: np.ndarray, changes: np.ndarray) -> float:
        """Take in W's steps since the last phase, and the changes of B that have followed them.

        Returns:
            The size of the gap that they are expected to have left, over that of W.
        """
        known = self.state.filter
        if known is None or not self.state.k:
            return 0.0
        known.move(steps * known.unit, changes * known.unit)
        known.drift(self._spreads, self._weight(known, known.factors(self._spreads)))
        factors = known.factors(self._spreads)
        weight = self._weight(known, factors)
        # A B that has grown by following has not run away.
        size = math.sqrt(dot(weight, weight) / self.bench.chip.present.sum()) / known.unit
        self.state.size = max(self.state.size, size)
        if self._has_a_gain():  # W may have grown so much that the last gain would lock the chip.
            self.state.gain = min(self.state.gain, self._safe_gain(weight / known.unit))
        return self._relative_gap(known, factors, weight)

    def step_factors(self) -> np.ndarray:
        """Return the factor by which each synapse should multiply W's steps from now on."""
        if self.state.filter is None:
            return np.ones_like(self.feedback)
        # On a coarse grid, a synapse with a large factor would soon widen the range for all.
        largest = max(math.sqrt(self._levels) / 4, 1) if self._levels else math.inf
        return self.state.filter.factors(self._spreads).step_factors().clip(0, largest)

    def _calibrate(self) -> None:
        super()._calibrate()
        self.state.filter = None  # B has been replaced, or the unit of the gaps has.

    def _stop_growth(self) -> None:
        self.state.filter = None
        super()._stop_growth()

    def _first_update(self) -> int:
        if self.state.filter is None:
            return super()._first_update()
        return _LATER_UPDATE_REFRACTORY_TIMES * self.bench.tau_ref

    def _update(self, signal: Signal, running_share: float) -> float:
        state, spreads = self.state, self._spreads
        known = state.filter or FactorFilter.start(
            signal.g.shape, state.gain, self._rows_are_inputs
        )
        state.filter, scale = known, known.unit / (state.k * state.gain)
        measured = Signal(signal.g * scale, signal.valid, signal.noise * scale**2)
        known.observe(measured, known.factors(spreads), spreads)
        factors = known.factors(spreads)
        weight = self._weight(known, factors)
        change = factors.best_change(known.offset, known.moves) * signal.valid
        if self._levels:
            stored, effects = self.feedback * known.unit, factors.backward * self.bench.chip.present
            change = _fitted_to_grid(stored + change, effects, self._levels) - stored
        self.feedback = self.bench.chip.updated(self.feedback, change / known.unit)
        known.move(self.bench.zeros, change)
        self.updates += 1
        if self._has_a_gain():
            self._move_gain(self._safe_gain(weight / known.unit))
        return self._relative_gap(known, factors, weight)

    def _weight(self, known: FactorFilter, factors: Factors) -> np.ndarray:
        """Estimate the effective W in the filter's unit, as the effective B plus the gap."""
        effective = factors.backward * (self.feedback * known.unit)
        return (effective + known.gap(factors)) * self.bench.chip.present

    def _relative_gap(self, known: FactorFilter, factors: Factors, weight: np.ndarray) -> float:
        squares = known.uncertainty(factors) + known.gap(factors) ** 2
        learning = self.bench.chip.present & self.state.sensors.working
        return math.sqrt(dot(squares, learning) / max(dot(weight, weight), 1e-30))


def _fitted_to_grid(wanted: np.ndarray, effects: np.ndarray, levels: int) -> np.ndarray:
    """Clip the largest entries of a wanted B, as far as the finer grid makes up for that.

    A grid has ``levels`` steps up to the largest B, so one weak synapse that needs a huge number
    would coarsen it for all. ``effects`` are the factors with which an error in each entry acts.
    """
    sizes, weights = abs(wanted), effects**2

    def error(limit: float) -> float:
        rounding = _ROUNDING * (limit / levels) ** 2
        return dot(weights, np.maximum(sizes - limit, 0) ** 2 + rounding)

    limit = float(sizes.max())
    while error(_NARROWING * limit) < error(limit):
        limit *= _NARROWING
    return wanted.clip(-limit, limit)
