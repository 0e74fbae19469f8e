"""Each neuron moves its own bias until it is on for the wanted share of the time."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchsal.hardware.chip import Sides

ON_SHARE = 0.43
LOGIT = math.log(ON_SHARE / (1 - ON_SHARE))

# After each run, a bias moves by this share of the gap between the wanted and the measured logit.
_RATE = 0.6
# A neuron that is on, or off, for less than this share says nothing about its synapses.
_EXTREME = 0.03
_SETTLED_GAP = 0.45
_CLEAR_GAP = 0.7
_STUCK_GAP = 1.0
_RUNS_UNTIL_DEAD = 12


@dataclass
class Homeostasis:
    """The biases of a chip's neurons, as they adapt. All arrays are ``(tiles, in + out)``.

    Attributes:
        inputs: How many of a tile's neurons are inputs. They come first.
        mean_psp: What a synapse of weight 1 adds to a potential on average.
        muted: Each neuron's bias when it gets no input.
        input_offset: What is added to that for each unit of gain, to cancel the mean input.
        step_factors: A factor on each bias's steps, which is halved when they overshoot.
        alive: Whether a neuron exists and has responded to its bias.
        extreme_runs: How many runs in a row it has been silent or saturated.
        last_gaps: The wanted less the measured logit of its share of time on, in the latest run.
    """

    inputs: int
    tau_ref: int
    mean_psp: float
    muted: np.ndarray
    input_offset: np.ndarray
    step_factors: np.ndarray
    alive: np.ndarray
    extreme_runs: np.ndarray
    last_gaps: np.ndarray

    @classmethod
    def start(cls, present: np.ndarray, tau_ref: int, psp_area: float) -> Self:
        exists = np.concatenate([present.any(1), present.any(2)], axis=1)
        muted, input_offset, runs, gaps = np.zeros((4, *exists.shape), np.float32)
        mean_psp = psp_area * ON_SHARE / tau_ref
        return cls(
            present.shape[2],
            tau_ref,
            mean_psp,
            muted + LOGIT,
            input_offset,
            input_offset + 1,
            exists,
            runs,
            gaps,
        )

    def biases(self, feedback: np.ndarray, gain: float, shift: float = 0.0) -> Sides:
        """Return the biases for a run. The mean input through B is known, and subtracted."""
        biases = self.muted + shift + gain * self.input_offset
        biases[:, : self.inputs] -= gain * self.mean_psp * feedback.sum(1)
        return self._sides(biases)

    def adapt(self, rates: Sides, gain: float) -> None:
        """Move each bias toward the wanted rate, after a run at this gain."""
        gaps = self.gaps(rates) * self.alive
        swings = (gaps * self.last_gaps < 0) & (
            np.minimum(abs(gaps), abs(self.last_gaps)) > _CLEAR_GAP
        )
        self.step_factors = np.where(
            swings, self.step_factors / 2, np.minimum(self.step_factors * 1.1, 1)
        )
        self.last_gaps = gaps
        self.extreme_runs = (self.extreme_runs + 1) * (self._is_extreme(rates) & self.alive)
        steps = _RATE * self.step_factors * gaps
        if gain:
            self.input_offset = self.input_offset + steps / gain
        else:
            self.muted = self.muted + steps

    def forget_input(self) -> None:
        """Start the input offsets afresh, since those from a very different gain are noise."""
        self.input_offset, self.extreme_runs, self.last_gaps = np.zeros(
            (3, *self.input_offset.shape), np.float32
        )

    def gaps(self, rates: Sides) -> np.ndarray:
        on = self._on(rates).clip(_EXTREME, 1 - _EXTREME)
        return LOGIT - np.log(on / (1 - on))

    def is_settled(self, share_left_out: float) -> bool:
        """Tell whether all but this share of the neurons were near their rate in the last run."""
        return self._gap(1 - share_left_out) < _SETTLED_GAP

    def fire_freely(self) -> bool:
        """Tell whether fewer than a fifth of the neurons were stuck on or off in the last run."""
        return self._gap(0.8) < _STUCK_GAP

    def usable(self, rates: Sides) -> np.ndarray:
        """Return the synapses whose two neurons both fired and paused in each of these runs."""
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
