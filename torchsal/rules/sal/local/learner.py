"""One phase of SAL on a chip: calibrate it if need be, then measure G and update B in turn."""

import math
from contextlib import suppress

import numpy as np

from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.calibration import calibrate
from torchsal.rules.sal.local.chip import OutOfSteps
from torchsal.rules.sal.local.gain import Search, safe_gain
from torchsal.rules.sal.local.sensors import SIGNIFICANCE, Signal, dot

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
_FEWEST_TO_JUDGE_NOISE = 64
# B may be this much larger than W was measured to be, since its own factors are unknown.
_LARGEST_SIZE, _OVERSIZED_UPDATES = 3.0, 3
_SIZE_ERROR = 1.25


class Learner:
    """``feedback`` is B after the latest finished update, whatever interrupts the phase."""

    def __init__(self, bench: Bench, feedback: np.ndarray) -> None:
        self.bench, self.known, self.feedback = bench, bench.known, feedback
        self.updates = 0
        self._last: Signal | None = None
        self._has_calibrated = False

    def run(self, tolerance: float | None = None) -> None:
        """Spend the chip's steps, or stop once G shows an angle below ``tolerance``, in degrees."""
        with suppress(OutOfSteps):
            if not self.known.k:
                self._calibrate()
            if self.known.k:
                self._learn(tolerance)

    def _calibrate(self) -> None:
        known = self.known
        if known.k:
            known.k, known.search = 0.0, Search(known.gain)
        self.feedback, self._has_calibrated = calibrate(self.bench, self.feedback), True
        self._last, known.oversized, known.inflation = None, 0, 1.0

    def _learn(self, tolerance: float | None) -> None:
        bench, chip, known = self.bench, self.bench.chip, self.known
        steps = min(_FIRST_UPDATE_REFRACTORY_TIMES * bench.tau_ref, chip.left // 5)
        self._extend_baseline(steps)
        known.back_off, kept = min(known.back_off * _RECOVERY, 1.0), 0
        bench.settle(self.feedback, known.gain, 3)
        while known.k:
            if tolerance is None and chip.left < 2 * (1 + _GROWTH) * steps:
                steps = chip.left // 2
            signal = bench.measure(self.feedback, known.gain, steps)
            if self._is_locked(signal, steps):
                self._back_off()
                continue
            kept += steps
            missing = math.sqrt(signal.power) / (known.k * known.gain)
            gap = self._update(signal, steps / kept)
            if self._keeps_growing(missing):
                self._rein_in()
            elif tolerance is not None and gap < math.tan(math.radians(tolerance)):
                return
            steps = int(steps * _GROWTH)

    def _extend_baseline(self, fewest_steps: int) -> None:
        """Baseline and updates add their noise, so each gets steps by the root of its own."""
        sensors, left = self.known.sensors, self.bench.chip.left
        weight = math.sqrt(sensors.noise / max(sensors.usual_noise, 1e-30))
        horizon = max(_HORIZON_REFRACTORY_TIMES * self.bench.tau_ref, left)
        more = int(min(_BASELINE_SHARE * weight * left, weight * horizon - sensors.steps))
        if sensors.differ and more > weight * fewest_steps:
            self.bench.add_to_baseline(more)

    def _is_locked(self, signal: Signal, steps: int) -> bool:
        is_noisy = signal.noise * 2 * steps > _MOST_NOISE * self.known.sensors.usual_noise
        is_noisy = is_noisy and signal.synapses >= _FEWEST_TO_JUDGE_NOISE
        return self._has_a_gain() and (is_noisy or not self.known.neurons.is_lively())

    def _has_a_gain(self) -> bool:
        return self.known.search.outcome != "unmoved"

    def _back_off(self) -> None:
        known = self.known
        known.back_off, known.gain = known.back_off * _BACK_OFF, known.gain * _BACK_OFF
        if known.back_off < _LOWEST_BACK_OFF:  # W is no longer the one that the gain was found for.
            self._calibrate()
        else:
            self.bench.settle(self.feedback, known.gain, 4)

    def _keeps_growing(self, missing: float) -> bool:
        """Weak synapses need a large B too, but then little of W is ``missing`` from it."""
        known = self.known
        is_oversized = self._size() > _LARGEST_SIZE * known.size > 0 and missing > known.size
        known.oversized = (known.oversized + 1) * is_oversized
        return known.oversized > _OVERSIZED_UPDATES

    def _rein_in(self) -> None:
        """Either W has grown too, or the spikes drive B away from it. Only a measurement tells."""
        size, before = self._size(), self.feedback
        if not self._has_calibrated:
            self._calibrate()
            if self.feedback is before:
                return
        if size > _LARGEST_SIZE * self.known.size:
            self.bench.faults["timing"] = "B does not settle, but grows far beyond W"
            self.feedback = self.feedback * min(self.known.size / max(self._size(), 1e-30), 1.0)
            self.known.gain, self.known.oversized = self.known.search.gain, 0
            raise OutOfSteps

    def _size(self) -> float:
        unit = self.feedback * self.known.gain  # no square overflows or vanishes
        return math.sqrt(dot(unit, unit) / self.bench.chip.present.sum()) / self.known.gain

    def _update(self, signal: Signal, running_share: float) -> float:
        """Close as much of the gap as the noise allows. Return |W − B| / |B| as G then suggests."""
        known, present = self.known, self.bench.chip.present
        power, slope = signal.power, known.k * known.gain
        best = power / max(power + signal.noise, 1e-30)
        # Too few synapses cannot measure a small share. They average the phase's updates instead.
        measurable = min(3 / math.sqrt(signal.synapses), 1.0)
        share = min(
            best if best > measurable else min(2 * running_share, measurable),
            _LARGEST_SHARE,
        )

        self._damp_swings(signal)
        aim = self.feedback + (best / slope) * signal.g
        self.feedback = self.bench.chip.updated(
            self.feedback, (share / slope) * known.pace * signal.g
        )
        self.updates += 1
        if self._has_calibrated and known.size:  # W is still the one that was measured.
            known.inflation = max(self._size() / known.size / _SIZE_ERROR, 1.0)
        if self._has_a_gain():
            safe = safe_gain(aim / known.inflation, present, self._level())
            self._move_gain(known.back_off * safe)
        left = (1 - share) ** 2 * power + share**2 * signal.noise
        size = dot(self.feedback * slope, self.feedback * slope) / signal.synapses
        return math.sqrt(left / max(size, 1e-30))

    def _level(self) -> float:
        """The wanted rms of gain · B. Neurons that are steeper than ideal ones need less."""
        return self.bench.rms * min(self.bench.nominal_k / self.known.k, 1.0)

    def _move_gain(self, wanted: float) -> None:
        known = self.known
        old, known.gain = known.gain, min(wanted, 1.5 * known.gain, 1e12)
        if not 0.8 < known.gain / old < 1.25:
            self.bench.settle(self.feedback, known.gain, 3)

    def _damp_swings(self, signal: Signal) -> None:
        """A synapse whose G has clearly changed its sign has overshot."""
        last, self._last = self._last, signal
        if last is not None:
            is_clear = abs(signal.g) > SIGNIFICANCE * math.sqrt(signal.noise)
            is_clear &= abs(last.g) > SIGNIFICANCE / 2 * math.sqrt(last.noise)
            swings = (
                is_clear & (signal.g * last.g < 0) & (signal.synapses >= _FEWEST_TO_JUDGE_NOISE)
            )
            self.known.pace = np.where(swings, self.known.pace / 2, self.known.pace)
