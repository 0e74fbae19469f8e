"""Each neuron moves its own bias until it is on for the wanted share of the time."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchsal.rules.sal.local.chip import Sides

ON_SHARE = 0.43
LOGIT = math.log(ON_SHARE / (1 - ON_SHARE))

# Of the gap between the two logits, in each step.
_RATE = 0.6
# A neuron that is on, or off, for less than this share says nothing about its synapses.
_EXTREME = 0.03
_SETTLED_GAP = 0.45
_CLEAR_GAP = 0.7
_LIVELY_GAP = 1.0
_RUNS_UNTIL_DEAD = 12


@dataclass
class Homeostasis:
    """All arrays are ``(tiles, in + out)``.

    Attributes:
        muted: the bias with no input.
        lean: what is added to it for each unit of gain, against the mean input.
        pace: the factor on a neuron's steps, which falls if it answers so steeply that they swing.
        alive: whether a neuron exists and has answered its bias.
        extreme_runs: how many runs in a row it has been silent or saturated.
    """

    inputs: int
    tau_ref: int
    mean_psp: float
    muted: np.ndarray
    lean: np.ndarray
    pace: np.ndarray
    alive: np.ndarray
    extreme_runs: np.ndarray
    last_gaps: np.ndarray

    @classmethod
    def start(cls, present: np.ndarray, tau_ref: int, psp_area: float) -> Self:
        exists = np.concatenate([present.any(1), present.any(2)], axis=1)
        muted, lean, runs, gaps = np.zeros((4, *exists.shape), np.float32)
        mean_psp = psp_area * ON_SHARE / tau_ref
        return cls(
            present.shape[2], tau_ref, mean_psp, muted + LOGIT, lean, lean + 1, exists, runs, gaps
        )

    def biases(self, feedback: np.ndarray, gain: float, shift: float = 0.0) -> Sides:
        """The rule knows B, so an input neuron need not wait for a change of it to show."""
        biases = self.muted + shift + gain * self.lean
        biases[:, : self.inputs] -= gain * self.mean_psp * feedback.sum(1)
        return self._sides(biases)

    def adapt(self, rates: Sides, gain: float) -> None:
        gaps = self.gaps(rates) * self.alive
        swings = (gaps * self.last_gaps < 0) & (
            np.minimum(abs(gaps), abs(self.last_gaps)) > _CLEAR_GAP
        )
        self.pace = np.where(swings, self.pace / 2, np.minimum(self.pace * 1.1, 1))
        self.last_gaps = gaps
        self.extreme_runs = (self.extreme_runs + 1) * (self._is_extreme(rates) & self.alive)
        steps = _RATE * self.pace * gaps
        if gain:
            self.lean = self.lean + steps / gain
        else:
            self.muted = self.muted + steps

    def forget_input(self) -> None:
        """What was learned at a far other gain would be mostly noise."""
        self.lean, self.extreme_runs, self.last_gaps = np.zeros((3, *self.lean.shape), np.float32)

    def gaps(self, rates: Sides) -> np.ndarray:
        on = self._on(rates).clip(_EXTREME, 1 - _EXTREME)
        return LOGIT - np.log(on / (1 - on))

    def is_settled(self, share_left_out: float) -> bool:
        """By the latest run. A few neurons may never settle."""
        return self._gap(1 - share_left_out) < _SETTLED_GAP

    def is_lively(self) -> bool:
        """False if the latest run had neurons stuck on or off in numbers."""
        return self._gap(0.8) < _LIVELY_GAP

    def usable(self, rates: Sides) -> np.ndarray:
        """The synapses whose two neurons both fired and paused, in each of these runs."""
        inputs, outputs = self._sides((self.alive & ~self._is_extreme(rates)).all(0))
        return outputs[:, :, None] & inputs[:, None, :]

    def dead(self) -> np.ndarray:
        return self.extreme_runs >= _RUNS_UNTIL_DEAD

    def _gap(self, quantile: float) -> float:
        gaps = abs(self.last_gaps[self.alive & ~self.dead()])
        return float(np.quantile(gaps, quantile)) if gaps.size else 0.0

    def _on(self, rates: Sides) -> np.ndarray:
        return np.concatenate(rates, axis=-1) * self.tau_ref

    def _is_extreme(self, rates: Sides) -> np.ndarray:
        on = self._on(rates)
        return (on < _EXTREME) | (on > 1 - _EXTREME)

    def _sides(self, values: np.ndarray) -> Sides:
        return values[..., : self.inputs], values[..., self.inputs :]
