"""The measurements that come before B can learn: faults, the sensors' factors, the gain, and k.

k is the slope in G = k · gain · (W − B). Each stage leaves its result in the bench's state, so a
phase that runs out of steps loses little, and the next one goes on from there.
"""

import math

import numpy as np

from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.gain import GainSearch
from torchsal.rules.sal.local.outliers import measure_weight
from torchsal.rules.sal.sensors import HIGH_RATE_SHIFT, SIGNIFICANCE, Signal, dot

_MUTED_SETTLING_RUNS = 24
# The test for faults lowers all biases by this. A working neuron's logit then falls by as much, and
# a working sensor's reading to about a fifth.
_LOW_RATE_SHIFT = 1.4
_UNIT_ROUNDS, _NEAR_UNIT, _SHALLOWEST, _FEWEST_FOR_UNIT = 6, 1.4, 0.2, 8192
_FEWEST_CHECKED_REFRACTORY_TIMES = 256
_LONGEST_CHECK_REFRACTORY_TIMES = 4096
_SHORTEST_PROBE_REFRACTORY_TIMES = 512
# A weaker signal than this share of the wanted one may be a sensor's own nonlinearity.
_WEAKEST = 0.15
# A B that is at most 60° from the first measurement of W is worth keeping.
_LEAST_COSINE = 0.5
# Uneven synapses make the right B unlike W in its numbers. From this cosine on, it gets a trial.
_COSINE_FOR_A_TRIAL, _LARGEST_FOR_A_TRIAL = 0.1, 30


def calibrate(bench: Bench, feedback: np.ndarray) -> np.ndarray:
    """Calibrate the chip, and return the B to start learning from.

    The first stage runs muted: it finds the unit of potential, the sensors' baseline and faulty
    parts. The second sets B to 0, so that G shows W alone, and searches for a gain that suits both
    its bulk and its outliers. The third measures k by a known change of B. ``state.k`` stays 0 if
    there is nothing to learn, because B has no effect or W is zero.
    """
    state, budget = bench.state, bench.chip.left
    probe = max(bench.steps_to_resolve(0.3), _SHORTEST_PROBE_REFRACTORY_TIMES * bench.tau_ref)
    probe = max(min(probe, budget // 50), min(probe // 4, budget // 4), 1)
    if not state.checked:
        try:
            _find_unit(bench)
        finally:  # Neurons that never reach their rate may use up all steps.
            bench.check_rate()
        bench.add_to_baseline(max(budget // 8, min(2 * probe, budget // 3)))
        _check_parts(bench, min(budget // 80, _LONGEST_CHECK_REFRACTORY_TIMES * bench.tau_ref))
        _check_muting(bench, probe)
        state.checked = True
        if not state.sensors.unmutable:
            counts = bench.count_muted_pairs(HIGH_RATE_SHIFT, budget // 32)
            state.sensors.calibrate_at_high_rates(counts, budget // 32)
    while not state.search.outcome:
        state.search.note(_signal_strength(bench, state.search.gain, probe))
    if state.search.outcome == "unmoved":
        _note_ignored_gain(bench)
    gain = state.search.gain
    state.neurons.forget_input()
    bench.settle(bench.zeros, gain)
    probed, gain, power = measure_weight(bench, gain, probe)
    k, error = _measure_k(bench, probed, gain, probe)
    if k + SIGNIFICANCE * error < _WEAKEST * bench.nominal_k:
        bench.faults["feedback"] = (
            "a change of B has no effect on the readings, or the opposite one"
        )
    elif state.search.outcome != "silent":
        # Few synapses give a poor measurement, which the nominal value then outweighs.
        trust = 1 / (1 + (2 * error / bench.nominal_k) ** 2)
        state.k = max(trust * k + (1 - trust) * bench.nominal_k, _WEAKEST * bench.nominal_k)
        state.gain, state.back_off = gain, 1.0
        state.size = math.sqrt(power) / (state.k * gain)
        state.highest_rms = gain * state.size if gain < state.search.gain else math.inf
        return _starting_feedback(feedback, probed, probe, bench)
    elif error < bench.nominal_k / SIGNIFICANCE:
        feedback = bench.zeros
        bench.faults["weights"] = "no gain gave a signal, so W is zero or does not act"
    state.search = GainSearch()
    return feedback


def _find_unit(bench: Bench) -> None:
    """Settle the muted neurons, and scale all input until they answer as steeply as ideal ones."""
    bench.settle(bench.zeros, 0.0, _MUTED_SETTLING_RUNS, left_out=0)
    for _ in range(_UNIT_ROUNDS * (bench.chip.left > _FEWEST_FOR_UNIT * bench.tau_ref)):
        slope = bench.slope(_LOW_RATE_SHIFT)
        if 1 / _NEAR_UNIT < slope < _NEAR_UNIT:
            return
        bench.scale_unit(1 / max(slope, _SHALLOWEST))
        bench.settle(bench.zeros, 0.0, _MUTED_SETTLING_RUNS, left_out=0)


def _check_parts(bench: Bench, steps: int) -> None:
    """Lower all biases, and mark the neurons and sensors that do not respond as faulty."""
    neurons, sensors = bench.state.neurons, bench.state.sensors
    if steps < _FEWEST_CHECKED_REFRACTORY_TIMES * bench.tau_ref:
        return
    usual = neurons.last_gaps
    counts = bench.count_muted_pairs(-_LOW_RATE_SHIFT, steps)
    fall = neurons.gaps(counts.mean_rates()) - usual
    dead = neurons.alive & (fall < _LOW_RATE_SHIFT / 8)
    neurons.alive = neurons.alive & ~dead
    bench.report_dead_neurons(dead)
    before = sensors.working
    sensors.check(counts, steps)
    bench.report_stuck_sensors(before & ~sensors.working)


def _check_muting(bench: Bench, steps: int) -> None:
    """Do without the baseline if B still acts at the gain 0.

    W then acts too, and the baseline has taken its signal for the sensors' factors.
    """
    pattern = _test_pattern(bench)
    signal = bench.measure(pattern, 0.0, steps)
    k, error = _slope(signal, pattern, signal.noise + bench.state.sensors.error)
    if k > max(SIGNIFICANCE * error, _WEAKEST * bench.nominal_k):
        bench.state.sensors.do_without_baseline()
        bench.state.search = GainSearch(outcome="unmoved")


def _note_ignored_gain(bench: Bench) -> None:
    unmuted = ", and its sensors' mismatch stays in B" * bench.state.sensors.unmutable
    bench.faults["gain"] = f"it ignores the gain, so W must suit its neurons as it is{unmuted}"


def _signal_strength(bench: Bench, gain: float, steps: int) -> float:
    """Measure the rms of G at B = 0, as a share of the wanted one. See ``GainSearch.note``."""
    bench.state.neurons.forget_input()
    if not bench.settle(bench.zeros, gain):
        return math.inf
    signal, error = bench.measure(bench.zeros, gain, steps), bench.state.sensors.error
    power, wanted = signal.power - error, (bench.nominal_k * bench.rms) ** 2
    noise_floor = SIGNIFICANCE * 2 * (signal.noise + error) / math.sqrt(signal.synapses)
    return math.sqrt(power / wanted) if power > max(noise_floor, _WEAKEST**2 * wanted) else 0.0


def _measure_k(bench: Bench, probed: Signal, gain: float, steps: int) -> tuple[float, float]:
    """Measure k and its standard error, from a known change of B."""
    pattern = _test_pattern(bench)
    bench.settle(pattern / gain, gain, 2)
    changed = bench.measure(pattern / gain, gain, steps)
    valid, noise = changed.valid & probed.valid, changed.noise + probed.noise
    return _slope(Signal((changed.g - probed.g) * valid, valid, noise), pattern, noise)


def _test_pattern(bench: Bench) -> np.ndarray:
    signs = np.random.default_rng(0).integers(2, size=bench.zeros.shape, dtype=np.int8) * 2 - 1
    return (bench.rms * signs * bench.chip.present).astype(np.float32)


def _slope(signal: Signal, pattern: np.ndarray, noise: float) -> tuple[float, float]:
    """Fit G = −k · pattern by least squares, and return k and its standard error."""
    size = dot(pattern, pattern * signal.valid)
    if not size:
        return 0.0, math.inf
    # Few synapses also measure the noise poorly.
    return -dot(signal.g, pattern) / size, math.sqrt(noise / size) * (1 + 50 / signal.synapses**2)


def _starting_feedback(
    feedback: np.ndarray, probed: Signal, steps: int, bench: Bench
) -> np.ndarray:
    """Decide how much of the given B to keep, by comparing it with G at B = 0, which shows W.

    A B that fits W in direction and size is kept. So is one that fits less well in its numbers but
    halves G when it is tried, as the right B does on uneven synapses. Otherwise B is rescaled if
    its direction fits, and replaced by zeros if not.
    """
    state, peak = bench.state, float(abs(feedback).max())
    if not peak or not probed.power:
        return bench.zeros
    unit = feedback / peak
    along, size = dot(probed.g, unit), max(dot(unit, unit * probed.valid), 1e-30)
    cosine = along / math.sqrt(size * probed.power * probed.synapses)
    fitted_peak = along / size / (state.k * state.gain)
    if cosine > _LEAST_COSINE and 0.5 < fitted_peak / peak < 2:
        return feedback
    is_plausible = peak * math.sqrt(size / probed.synapses) < _LARGEST_FOR_A_TRIAL * state.size
    if cosine > _COSINE_FOR_A_TRIAL and is_plausible:
        is_free = bench.settle(feedback, state.gain)
        if is_free and bench.measure(feedback, state.gain, steps).power < probed.power / 2:
            return feedback
        state.neurons.forget_input()
    return unit * fitted_peak if cosine > _LEAST_COSINE else bench.zeros
