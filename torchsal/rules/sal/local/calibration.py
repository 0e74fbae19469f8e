"""Before B can learn: find a chip's faults, its sensors' factors, the gain, and k.

Each stage leaves its result in the bench's knowledge, so a later phase can go on from there.
"""

import math

import numpy as np

from torchsal.rules.sal.local.bench import LOUDER, Bench
from torchsal.rules.sal.local.gain import Search
from torchsal.rules.sal.local.sensors import SIGNIFICANCE, Signal, dot

_MUTED_SETTLING_RUNS = 24
_SETTLING_RUNS = 5
# A sound neuron's logit falls by this much, and a sound sensor's reading to about a fifth.
_QUIETER = 1.4
_UNIT_ROUNDS, _NEAR_UNIT, _SHALLOWEST, _FEWEST_FOR_UNIT = 6, 1.4, 0.2, 8192
_FEWEST_CHECKED_REFRACTORY_TIMES = 256
_LONGEST_CHECK_REFRACTORY_TIMES = 4096
_SHORTEST_PROBE_REFRACTORY_TIMES = 512
# Of the wanted signal. Less than this may be a sensor's own nonlinearity.
_FAINTEST = 0.15
# A B that is at most 60° from the first measurement of W is worth keeping.
_LEAST_COSINE = 0.5
# Uneven synapses make the right B unlike W in its numbers. From this cosine on, it gets a trial.
_COSINE_FOR_A_TRIAL, _LARGEST_FOR_A_TRIAL = 0.1, 30


def calibrate(bench: Bench, feedback: np.ndarray) -> np.ndarray:
    """Return the B to start from. ``known.k`` stays 0 if there is nothing to learn."""
    known, budget = bench.known, bench.chip.left
    probe = max(bench.steps_to_resolve(0.3), _SHORTEST_PROBE_REFRACTORY_TIMES * bench.tau_ref)
    probe = max(min(probe, budget // 50), min(probe // 4, budget // 4), 1)
    if not known.checked:
        _find_unit(bench)
        bench.add_to_baseline(max(budget // 8, min(2 * probe, budget // 3)))
        _check_parts(bench, min(budget // 80, _LONGEST_CHECK_REFRACTORY_TIMES * bench.tau_ref))
        _check_muting(bench, probe)
        known.checked = True
        if not known.sensors.trusted:
            known.sensors.try_loud(bench.listen_muted(LOUDER, budget // 32), budget // 32)
    while not known.search.outcome:
        known.search.note(_strength(bench, known.search.gain, probe))
    if known.search.outcome == "unmoved":
        _note_ignored_gain(bench)
    gain = known.search.gain
    known.neurons.forget_input()
    bench.settle(bench.zeros, gain, _SETTLING_RUNS)
    alone = bench.measure(bench.zeros, gain, probe)
    k, error = _response(bench, alone, gain, probe)
    if k + SIGNIFICANCE * error < _FAINTEST * bench.nominal_k:
        bench.faults["feedback"] = (
            "a change of B has no effect on the readings, or the opposite one"
        )
    elif known.search.outcome != "silent":
        # Few synapses give a poor measurement, which the nominal value then outweighs.
        trust = 1 / (1 + (2 * error / bench.nominal_k) ** 2)
        known.k = max(trust * k + (1 - trust) * bench.nominal_k, _FAINTEST * bench.nominal_k)
        known.gain, known.back_off = gain, 1.0
        is_clear = alone.power * math.sqrt(alone.synapses) > 2 * SIGNIFICANCE * alone.noise
        known.size = is_clear * math.sqrt(alone.power) / (known.k * gain)
        return _worth_keeping(feedback, alone, probe, bench)
    elif error < bench.nominal_k / SIGNIFICANCE:
        feedback = bench.zeros
        bench.faults["weights"] = "no gain gave a signal, so W is zero or does not act"
    known.search = Search()
    return feedback


def _find_unit(bench: Bench) -> None:
    """Settle the muted neurons, and scale all input until they answer as steeply as ideal ones."""
    bench.settle(bench.zeros, 0.0, _MUTED_SETTLING_RUNS, left_out=0)
    for _ in range(_UNIT_ROUNDS * (bench.chip.left > _FEWEST_FOR_UNIT * bench.tau_ref)):
        slope = bench.slope(_QUIETER)
        if 1 / _NEAR_UNIT < slope < _NEAR_UNIT:
            return
        bench.scale_unit(1 / max(slope, _SHALLOWEST))
        bench.settle(bench.zeros, 0.0, _MUTED_SETTLING_RUNS, left_out=0)


def _check_parts(bench: Bench, steps: int) -> None:
    """Lower all biases. Sound neurons then fire less, and sound sensors report less."""
    neurons, sensors = bench.known.neurons, bench.known.sensors
    if steps < _FEWEST_CHECKED_REFRACTORY_TIMES * bench.tau_ref:
        return
    usual = neurons.last_gaps
    quiet = bench.listen_muted(-_QUIETER, steps)
    fall = neurons.gaps((quiet.rates[0].mean(0), quiet.rates[1].mean(0))) - usual
    dead = neurons.alive & (fall < _QUIETER / 8)
    neurons.alive = neurons.alive & ~dead
    bench.note_neurons(dead)
    before = sensors.working
    sensors.check(quiet, steps)
    bench.note_sensors(before & ~sensors.working)


def _check_muting(bench: Bench, steps: int) -> None:
    """If B acts at gain 0 then so does W, which the baseline has taken for the sensors' factors."""
    pattern = _pattern(bench)
    signal = bench.measure(pattern, 0.0, steps)
    k, error = _slope(signal, pattern, signal.noise + bench.known.sensors.error)
    if k > max(SIGNIFICANCE * error, _FAINTEST * bench.nominal_k):
        bench.known.sensors.do_without_baseline()
        bench.known.search = Search(outcome="unmoved")


def _note_ignored_gain(bench: Bench) -> None:
    unmuted = ", and its sensors' mismatch stays in B" * bench.known.sensors.trusted
    bench.faults["gain"] = f"it ignores the gain, so W must suit its neurons as it is{unmuted}"


def _strength(bench: Bench, gain: float, steps: int) -> float:
    """With B = 0, the rms of G over the wanted one. See ``Search.note``."""
    bench.known.neurons.forget_input()
    if not bench.settle(bench.zeros, gain, _SETTLING_RUNS):
        return math.inf
    signal, error = bench.measure(bench.zeros, gain, steps), bench.known.sensors.error
    power, wanted = signal.power - error, (bench.nominal_k * bench.rms) ** 2
    chance = SIGNIFICANCE * 2 * (signal.noise + error) / math.sqrt(signal.synapses)
    return math.sqrt(power / wanted) if power > max(chance, _FAINTEST**2 * wanted) else 0.0


def _response(bench: Bench, alone: Signal, gain: float, steps: int) -> tuple[float, float]:
    """k and its standard error, from a known change of B."""
    pattern = _pattern(bench)
    bench.settle(pattern / gain, gain, 2)
    changed = bench.measure(pattern / gain, gain, steps)
    valid, noise = changed.valid & alone.valid, changed.noise + alone.noise
    return _slope(Signal((changed.g - alone.g) * valid, valid, noise), pattern, noise)


def _pattern(bench: Bench) -> np.ndarray:
    signs = np.random.default_rng(0).integers(2, size=bench.zeros.shape, dtype=np.int8) * 2 - 1
    return (bench.rms * signs * bench.chip.present).astype(np.float32)


def _slope(signal: Signal, pattern: np.ndarray, noise: float) -> tuple[float, float]:
    size = dot(pattern, pattern * signal.valid)
    if not size:
        return 0.0, math.inf
    # Few synapses also measure the noise poorly.
    return -dot(signal.g, pattern) / size, math.sqrt(noise / size) * (1 + 50 / signal.synapses**2)


def _worth_keeping(feedback: np.ndarray, alone: Signal, steps: int, bench: Bench) -> np.ndarray:
    """The given B itself, B at the size that fits W, or zeros if it has little to do with W."""
    known, peak = bench.known, float(abs(feedback).max())
    if not peak or not alone.power:
        return bench.zeros
    unit = feedback / peak
    along, size = dot(alone.g, unit), max(dot(unit, unit * alone.valid), 1e-30)
    cosine = along / math.sqrt(size * alone.power * alone.synapses)
    fitted_peak = along / size / (known.k * known.gain)
    if cosine > _LEAST_COSINE and 0.5 < fitted_peak / peak < 2:
        return feedback
    is_plausible = peak * math.sqrt(size / alone.synapses) < _LARGEST_FOR_A_TRIAL * known.size
    if cosine > _COSINE_FOR_A_TRIAL and is_plausible:
        is_lively = bench.settle(feedback, known.gain, _SETTLING_RUNS)
        if is_lively and bench.measure(feedback, known.gain, steps).power < alone.power / 2:
            return feedback
        known.neurons.forget_input()
    return unit * fitted_peak if cosine > _LEAST_COSINE else bench.zeros
