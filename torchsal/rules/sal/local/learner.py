"""One phase of SAL on a chip: calibrate it if need be, then measure G and update B in turn."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchsal.rules.sal.estimator import GapEstimate
from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.budget import OutOfSteps
from torchsal.rules.sal.local.calibration import calibrate
from torchsal.rules.sal.local.gain import GainSearch, safe_gain
from torchsal.rules.sal.sensors import SIGNIFICANCE, Signal, dot

# Short updates close most of a wide gap, where G is least linear. Long ones then add precision.
_FIRST_UPDATE_REFRACTORY_TIMES = 1024
_GROWTH = 1.15
# The effect of a change of B differs between synapses, and the rule does not know by how much.
_LARGEST_SHARE = 0.7
# The baseline's noise does not average out, so it is made as good as this many steps of updates.
_HORIZON_REFRACTORY_TIMES = 2**18
_BASELINE_SHARE = 0.4
_BACK_OFF, _RECOVERY, _LOWEST_BACK_OFF = 0.7, 1.02, 0.05
# Collective flips show as noise in G, before the rates give them away.
_MOST_NOISE = 2.5
_FEWEST_TO_JUDGE_NOISE, _FEWEST_TO_DAMP = 64, 8
# B may be this much larger than W was measured to be, since its own factors are unknown.
_LARGEST_SIZE, _OVERSIZED_UPDATES = 3.0, 3
_SIZE_ERROR = 1.25
# A gap has widened if its square is this factor above its smallest, plus this share of the noise.
_WIDER_GAP, _WIDER_BY_NOISE = 1.2, 0.5
# Twice the steps leave 0.71 of an angle that noise limits. If they leave this, something else does.
_STALLED = 0.9
# The standard errors by which a phase makes sure that a gap is within its tolerance.
_CONFIDENCE = 2.0
_PARTS_ADVICE = "The B of those synapses is not learned, and the others are not affected."
_GAIN_ADVICE = "Check that run() multiplies both W and B by the gain."
_WINDOW_ADVICE = (
    "If the neurons answer their input only after the window has closed, their time scale does not "
    "suit it: pass tau_ref={} or more, and widen the window to match."
)
_TIMING_ADVICE = (
    "Spike timing then says little about W, as with delays near the refractory time. Use a tau_ref "
    "of five times the longest delay or more."
)


class ShownGap(NamedTuple):
    """|W − B| / |W| as a measurement shows it, between the bounds that its noise leaves."""

    least: float
    likely: float
    most: float

    @property
    def angle(self) -> float:
        """The largest angle between B and W that the likely gap allows, in degrees."""
        return math.degrees(math.asin(min(self.likely, 1.0)))


class Learner:
    """Runs one phase of the local rule.

    Attributes:
        feedback: B after the latest finished update, whatever interrupts the phase.
        updates: How many updates have been finished.
        has_calibrated: Whether this phase has calibrated the chip, as a first one does.
        shown: The gap ahead of the latest update, unless there is none or B has been replaced.
    """

    _growth = _GROWTH

    def __init__(self, bench: Bench, feedback: np.ndarray, has_own_neuron: bool = False) -> None:
        self.bench, self.state, self.feedback = bench, bench.state, feedback
        self._has_own_neuron, self._smallest_gap = has_own_neuron, math.inf
        self.updates = 0
        self.shown: ShownGap | None = None
        self._last: Signal | None = None
        self.has_calibrated = self._has_stalled = False

    def run(self, tolerance: float | None = None) -> None:
        """Spend the chip's steps, or stop once G shows an angle below ``tolerance``, in degrees."""
        with suppress(OutOfSteps):
            if not self.state.k:
                self._calibrate()
            if self.state.k:
                self._learn(tolerance)

    def go_on(self, tolerance: float, most_steps: int) -> None:
        """Double the steps until G shows an angle that is surely within ``tolerance``, in degrees.

        This ends early at ``most_steps`` in all, and when more steps have stopped helping.
        """
        chip, tolerated = self.bench.chip, math.sin(math.radians(tolerance))
        while (before := self.shown) and before.most > tolerated and not self._has_stalled:
            if chip.spent > _STALLED * most_steps:
                return
            chip.allow(min(2 * chip.spent, most_steps))
            self.run()
            self._has_stalled = self.shown is before or (
                self.shown is not None and self.shown.least > _STALLED * before.most
            )

    def warning(self, subject: str, steps: int) -> str:
        """Describe all that went wrong in a phase of ``steps``. It is empty if nothing did."""
        faults, parts = self.bench.faults, []
        if "rate" in faults:  # All other faults follow from this one.
            return f"{subject} cannot learn its B: {faults['rate']}."
        if faults:
            parts.append(f"{subject} has faults: {'; '.join(faults.values())}.")
        parts += [_PARTS_ADVICE] if faults.keys() & {"neurons", "sensors"} else []
        if faults.keys() & {"gain", "feedback", "weights"} and not self._has_own_neuron:
            parts.append(_GAIN_ADVICE)
        if "feedback" in faults:
            parts.append(_WINDOW_ADVICE.format(4 * self.bench.tau_ref))
        parts += [_TIMING_ADVICE] if "timing" in faults else []
        if not self.updates and not faults.keys() & {"feedback", "weights"}:
            parts.append(
                f"{subject} has learned no B in {steps:,} steps: they were spent on finding a gain "
                "at which its neurons fire freely. Give it more steps."
            )
        return " ".join(parts)

    def _calibrate(self) -> None:
        state = self.state
        self.shown = None
        if state.k:
            state.k, state.search = 0.0, GainSearch(state.gain)
        self.feedback, self.has_calibrated = calibrate(self.bench, self.feedback), True
        self._last, state.oversized, state.inflation = None, 0, 1.0

    def _learn(self, tolerance: float | None) -> None:
        bench, chip, state = self.bench, self.bench.chip, self.state
        steps = min(self._first_update(), chip.left // 5)
        self._extend_baseline(steps)
        state.back_off, kept = min(state.back_off * _RECOVERY, 1.0), 0
        bench.settle(self.feedback, state.gain, 3)
        while state.k:
            if tolerance is None and chip.left < 2 * (1 + self._growth) * steps:
                steps = chip.left // 2
            signal = bench.measure(self.feedback, state.gain, steps)
            if self._is_locked(signal, steps) or self._gap_widens(signal):
                self._back_off()
                continue
            kept += steps
            missing = math.sqrt(signal.power) / (state.k * state.gain)
            self.shown = self._gap_in(signal)
            gap = self._update(signal, steps / kept)
            if self._keeps_growing(missing):
                self._stop_growth()
            elif tolerance is not None and gap < math.tan(math.radians(tolerance)):
                return
            steps = int(steps * self._growth)

    def _first_update(self) -> int:
        return _FIRST_UPDATE_REFRACTORY_TIMES * self.bench.tau_ref

    def _gap_in(self, signal: Signal) -> ShownGap:
        """Compare the gap in G with the size of W, as the calibration has measured that.

        B's own size serves only if that has failed, since weak synapses need large numbers. The
        baseline's error is a gap too, though G cannot show it.
        """
        state = self.state
        error = math.sqrt(2 * signal.noise * (signal.noise + 2 * signal.power) / signal.synapses)
        powers = signal.power + state.sensors.error + _CONFIDENCE * error * np.array([-1, 0, 1])
        whole = state.k * state.gain * (state.size or self._size())
        return ShownGap(*(np.sqrt(powers.clip(0)) / max(whole, 1e-30)).tolist())

    def _extend_baseline(self, fewest_steps: int) -> None:
        """Spend part of the steps on the baseline, if the sensors differ.

        Its noise and the updates' add up in B. The sum is least if each gets steps in proportion to
        the standard deviation of its noise.
        """
        sensors, left = self.state.sensors, self.bench.chip.left
        weight = math.sqrt(sensors.noise / max(sensors.usual_noise, 1e-30))
        horizon = max(_HORIZON_REFRACTORY_TIMES * self.bench.tau_ref, left)
        more = int(min(_BASELINE_SHARE * weight * left, weight * horizon - sensors.steps))
        if sensors.differ and more > weight * fewest_steps:
            self.bench.add_to_baseline(more)

    def _is_locked(self, signal: Signal, steps: int) -> bool:
        """Tell whether the gain is so high that the neurons hold each other on or off."""
        is_noisy = signal.noise * 2 * steps > _MOST_NOISE * self.state.sensors.usual_noise
        is_noisy = is_noisy and signal.synapses >= _FEWEST_TO_JUDGE_NOISE
        return self._has_a_gain() and (is_noisy or not self.state.neurons.fire_freely())

    def _gap_widens(self, signal: Signal) -> bool:
        """Tell whether the updates have driven B away from W, which stands still in a phase.

        Neurons that fire regularly do so when they are coupled too strongly. They then oscillate
        together, long before their rates show it.
        """
        if not self._has_own_neuron or signal.synapses < _FEWEST_TO_JUDGE_NOISE:
            return False
        gap, noise = (each / self.state.gain**2 for each in (signal.power, signal.noise))
        widens = gap > _WIDER_GAP * self._smallest_gap + _WIDER_BY_NOISE * noise
        self._smallest_gap = math.inf if widens else min(self._smallest_gap, gap)
        return widens

    def _has_a_gain(self) -> bool:
        return self.state.search.outcome != "unmoved"

    def _back_off(self) -> None:
        state = self.state
        state.back_off, state.gain = state.back_off * _BACK_OFF, state.gain * _BACK_OFF
        if state.back_off < _LOWEST_BACK_OFF:  # W is no longer the one that the gain was found for.
            self._calibrate()
        else:
            self.bench.settle(self.feedback, state.gain, 4)

    def _keeps_growing(self, missing: float) -> bool:
        """Tell whether B has been far larger than W for several updates in a row.

        Weak synapses need a large B too, but then the measured gap, ``missing``, is small.
        """
        state = self.state
        is_oversized = self._size() > _LARGEST_SIZE * state.size > 0 and missing > state.size
        state.oversized = (state.oversized + 1) * is_oversized
        return state.oversized > _OVERSIZED_UPDATES

    def _stop_growth(self) -> None:
        """Measure W again. Unless it has grown too, scale B down and end the phase with a fault."""
        size, before = self._size(), self.feedback
        if not self.has_calibrated:
            self._calibrate()
            if self.feedback is before:
                return
        if size > _LARGEST_SIZE * self.state.size:
            self.bench.faults["timing"] = "B does not settle, but grows far beyond W"
            self.shown = None
            self.feedback = self.feedback * min(self.state.size / max(self._size(), 1e-30), 1.0)
            self.state.gain, self.state.oversized = self.state.search.gain, 0
            raise OutOfSteps

    def _size(self) -> float:
        unit = self.feedback * self.state.gain  # In this unit no square overflows.
        return math.sqrt(dot(unit, unit) / self.bench.chip.present.sum()) / self.state.gain

    def _update(self, signal: Signal, running_share: float) -> float:
        """Close as much of the gap as the noise allows. Return |W − B| / |B| as G then suggests."""
        state = self.state
        estimate, slope = GapEstimate(signal.power, signal.noise), state.k * state.gain
        best = float(estimate.best_share)
        # Too few synapses cannot measure a small share. They average the phase's updates instead.
        measurable = min(3 / math.sqrt(signal.synapses), 1.0)
        share = best if best > measurable else min(2 * running_share, measurable)
        share = min(share, _LARGEST_SHARE)

        self._damp_swings(signal)
        aim = self.feedback + (best / slope) * signal.g
        self.feedback = self.bench.chip.updated(
            self.feedback, (share / slope) * state.step_factors * signal.g
        )
        self.updates += 1
        if self.has_calibrated and state.size:  # W is still the one that was measured.
            state.inflation = max(self._size() / state.size / _SIZE_ERROR, 1.0)
        if self._has_a_gain():
            self._move_gain(self._safe_gain(aim / state.inflation))
        size = dot(self.feedback * slope, self.feedback * slope) / signal.synapses
        return math.sqrt(estimate.left_after(share) / max(size, 1e-30))

    def _safe_gain(self, weight: np.ndarray) -> float:
        """Return the gain for this estimate of W. Steeper neurons than ideal ones need less."""
        state = self.state
        rms = min(self.bench.rms * min(self.bench.nominal_k / state.k, 1.0), state.highest_rms)
        gain = safe_gain(weight, self.bench.chip.present, rms)
        if self.has_calibrated and state.size:  # The estimate lacks W's outliers for a long time.
            gain = min(gain, state.highest_rms / state.size)
        return state.back_off * gain

    def _move_gain(self, wanted: float) -> None:
        state = self.state
        old, state.gain = state.gain, min(wanted, 1.5 * state.gain, 1e12)
        if not 0.8 < state.gain / old < 1.25:
            self.bench.settle(self.feedback, state.gain, 3)

    def _damp_swings(self, signal: Signal) -> None:
        """Halve the rate of each synapse whose G has clearly changed sign, since it overshot."""
        last, self._last = self._last, signal
        if last is not None:
            is_clear = abs(signal.g) > SIGNIFICANCE * math.sqrt(signal.noise)
            is_clear &= abs(last.g) > SIGNIFICANCE / 2 * math.sqrt(last.noise)
            swings = is_clear & (signal.g * last.g < 0) & (signal.synapses >= _FEWEST_TO_DAMP)
            self.state.step_factors = self.state.step_factors / (1 + swings).astype(np.float32)
