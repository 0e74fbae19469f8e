"""A test bench for a chip: the measurements that the local rule makes, and what it keeps."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch

from torchsal.hardware.chip import Chip, PairCounts, Sides
from torchsal.hardware.simulated import SimulationSettings
from torchsal.neuron import values_of
from torchsal.rules.sal.local.budget import MeteredChip
from torchsal.rules.sal.local.factors import FactorFilter
from torchsal.rules.sal.local.gain import GainSearch, wanted_rms
from torchsal.rules.sal.local.homeostasis import LOGIT, ON_SHARE, Homeostasis
from torchsal.rules.sal.response import linear_response
from torchsal.rules.sal.sensors import HIGH_RATE_SHIFT, Sensors, Signal

_SETTLING_REFRACTORY_TIMES, _SETTLING_RUNS = 192, 5
# Neurons that stay below this share of time on cannot reach the wanted one. Runs must be this long
# to tell.
_LOWEST_ON_SHARE, _JUDGED_REFRACTORY_TIMES = 0.3, 32
# The keys under which a saved state holds these fields.
_SAVED_AS = {
    "at_high_rates": "is_loud",
    "input_offset": "lean",
    "signal_below": "heard_below",
    "step_factors": "pace",
    "unmutable": "trusted",
}


@dataclass
class ChipState:
    """What the rule knows of a chip, and keeps between phases.

    Its arrays are replaced and never changed in place, since a saved state shares their memory.

    Attributes:
        neurons: The biases that keep the neurons at their wanted rate.
        sensors: The sensors' factors.
        step_factors: A factor on each synapse's updates, which is halved when they overshoot.
        search: How far the search for the gain has come.
        checked: Whether the muted chip has been tested for faults.
        unit: The chip's unit of potential, as in ``MeteredChip``.
        k: The slope in G = k · gain · (W − B). It is 0 until it has been measured.
        size: The rms of W, as G showed it then. It is 0 if W was too weak to tell.
        inflation: How much larger B's numbers are than that, since weak synapses need large ones.
        oversized: How many updates in a row have left B far larger than W.
        gain: The gain in use.
        back_off: The factor that lock-ups have left on the gain.
        highest_rms: The rms of gain · W above which W's outliers saturate their neurons.
        filter: What is known of each synapse's factors, if B follows and they are being learned.
    """

    neurons: Homeostasis
    sensors: Sensors
    step_factors: np.ndarray
    search: GainSearch = field(default_factory=GainSearch)
    checked: bool = False
    unit: float = 1.0
    k: float = 0.0
    size: float = 0.0
    inflation: float = 1.0
    oversized: int = 0
    gain: float = 0.0
    back_off: float = 1.0
    highest_rms: float = math.inf
    filter: FactorFilter | None = None

    def state_dict(self) -> dict[str, Any]:
        fields = {k: x for k, x in dataclasses.asdict(self).items() if x is not None}
        return _converted(fields, _SAVED_AS, np.ndarray, torch.from_numpy)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        names = {saved: name for name, saved in _SAVED_AS.items()}
        state = _converted(state, names, torch.Tensor, lambda each: each.cpu().numpy())
        parts = {"neurons": Homeostasis, "sensors": Sensors, "search": GainSearch}
        parts |= {"filter": FactorFilter} if "filter" in state else {}
        return cls(**state | {name: kind(**state[name]) for name, kind in parts.items()})


def _converted(value: Any, names: dict[str, str], kind: type, convert: Callable[[Any], Any]) -> Any:
    """Rename the keys of nested dicts, and convert their values of one kind."""
    if isinstance(value, dict):
        return {names.get(k, k): _converted(x, names, kind, convert) for k, x in value.items()}
    return convert(value) if isinstance(value, kind) else value


class Bench:
    """Runs a chip within a budget of ``steps``, and adapts its neurons' biases after each run.

    A *muted* run has the gain 0, so that no neuron reaches another.

    Attributes:
        rms: The wanted rms of gain · W.
        nominal_k: The slope of G for ideal neurons.
        nominal_noise: The variance of G after one step, for ideal neurons.
        zeros: A B of zeros.
        faults: What has been found wrong with the chip, as a phrase for each kind of fault.
    """

    def __init__(
        self,
        chip: Chip,
        steps: int,
        settings: SimulationSettings,
        state: ChipState | None = None,
    ) -> None:
        (tau_ref, psp, window, _), present = settings, chip.present
        self.chip, self.tau_ref = MeteredChip(chip, steps), tau_ref
        self.state = state or ChipState(
            Homeostasis.start(present, tau_ref, float(values_of(psp, tau_ref).sum())),
            Sensors.start(present),
            np.ones(present.shape, np.float32),
        )
        self.chip.unit = self.state.unit
        response = linear_response(tau_ref, psp, window, LOGIT)
        pairs = (ON_SHARE / tau_ref) ** 2 * float(values_of(window, tau_ref).sum())
        self.nominal_k, self.nominal_noise = response.slope / pairs, (response.noise / pairs) ** 2
        self.rms, self.zeros = wanted_rms(present), np.zeros(present.shape, np.float32)
        self.faults: dict[str, str] = {}
        self._retested = np.zeros_like(present)
        self._last_rates: Sides | None = None
        self._settling = max(min(_SETTLING_REFRACTORY_TIMES * tau_ref, steps // 32), 1)

    def settle(
        self, feedback: np.ndarray, gain: float, runs: int = _SETTLING_RUNS, left_out: float = 0.1
    ) -> bool:
        """Let the biases adapt for up to ``runs``, and return whether the neurons fire freely."""
        neurons = self.state.neurons
        for _ in range(runs):
            biases = neurons.biases(feedback, gain)
            self._last_rates = self.chip.count_spikes(feedback, biases, gain, self._settling)
            neurons.adapt(self._last_rates, gain)
            if neurons.is_settled(left_out):
                break
        return neurons.fire_freely()

    def check_rate(self) -> None:
        """Report it if settling has left most neurons silent, or far below the wanted rate."""
        alive = self.state.neurons.alive
        is_long_enough = self._settling >= _JUDGED_REFRACTORY_TIMES * self.tau_ref
        if self._last_rates is None or not is_long_enough or not alive.any():
            return
        rate = float(np.quantile(np.concatenate(self._last_rates, axis=-1)[alive], 0.9))
        if not rate:
            self.faults["rate"] = (
                "its neurons stay silent, however far their biases are raised. Check that the "
                "biases reach them, and scale the biases to the unit of their input"
            )
        elif rate * self.tau_ref < _LOWEST_ON_SHARE:
            self.faults["rate"] = (
                f"its neurons fire only once in {1 / rate:.0f} steps, however far their biases are "
                f"raised. That time scale does not suit the window of tau_ref={self.tau_ref}. Pass "
                f"tau_ref={round(1 / rate)}, and count pairs over about as many steps"
            )

    def slope(self, shift: float) -> float:
        """Measure how far a typical muted neuron's logit falls for each unit that its bias does."""
        neurons = self.state.neurons
        biases = neurons.biases(self.zeros, 0.0, -shift)
        gaps = neurons.gaps(self.chip.count_spikes(self.zeros, biases, 0.0, self._settling))
        falls = (gaps - neurons.last_gaps)[neurons.alive]
        return float(np.median(falls)) / shift if falls.size else 1.0

    def scale_unit(self, factor: float) -> None:
        """Change the unit of potential, and keep the biases that reach the chip as they are."""
        neurons = self.state.neurons
        self.state.unit = self.chip.unit = self.state.unit * factor
        neurons.muted, neurons.step_factors = neurons.muted / factor, np.ones_like(neurons.muted)

    def count_pairs(
        self, feedback: np.ndarray, gain: float, steps: int
    ) -> tuple[PairCounts, np.ndarray]:
        """Run twice for ``steps``. Return the counts, and the synapses that they are valid for."""
        neurons, sensors = self.state.neurons, self.state.sensors
        counts = self.chip.count_pairs(feedback, neurons.biases(feedback, gain), gain, steps)
        neurons.adapt(counts.mean_rates(), gain)
        usable = neurons.usable(counts.rates) & self.chip.present
        silent = sensors.silent(counts, steps) & usable & sensors.working
        if not gain:
            self.report_stuck_sensors(silent)
            sensors.working = sensors.working & ~silent
        elif (silent & ~self._retested).any():
            # Strong coupling can truly rule out pairs of one order, so only a muted run can tell
            # whether a sensor that has reported nothing is broken.
            self._retested = self._retested | silent
            self.count_pairs(self.zeros, 0.0, min(steps, 4 * self._settling))
        if not gain or gain == self.state.gain:
            self.report_dead_neurons(neurons.dead())
        return counts, usable

    def measure(self, feedback: np.ndarray, gain: float, steps: int) -> Signal:
        """Run twice for ``steps``, and return G as corrected by the sensors' baseline."""
        return self.state.sensors.signal(*self.count_pairs(feedback, gain, steps))

    def count_muted_pairs(self, shift: float, steps: int) -> PairCounts:
        """Run muted with all biases shifted. The biases do not adapt, which would undo that."""
        biases = self.state.neurons.biases(self.zeros, 0.0, shift)
        return self.chip.count_pairs(self.zeros, biases, 0.0, steps)

    def add_to_baseline(self, steps: int) -> None:
        """Spend ``steps`` on muted runs, which make the sensors' factors more precise."""
        sensors, half = self.state.sensors, steps // 2
        if sensors.at_high_rates:
            counts, usable = self.count_muted_pairs(HIGH_RATE_SHIFT, half), sensors.sums[2] > 0
        else:
            counts, usable = self.count_pairs(self.zeros, 0.0, half)
        sensors.add(counts, half, usable)

    def steps_to_resolve(self, share: float) -> int:
        """Return how long two runs must be to tell this share of the wanted signal from noise."""
        wanted = (share * self.nominal_k * self.rms) ** 2
        return math.ceil(4 * self.nominal_noise / wanted / math.sqrt(self.chip.present.sum()))

    def report_dead_neurons(self, dead: np.ndarray) -> None:
        if dead.any() and "neurons" not in self.faults:
            index, inputs = int(np.argwhere(dead)[0, 1]), self.state.neurons.inputs
            first = f"input {index}" if index < inputs else f"output {index - inputs}"
            self.faults["neurons"] = (
                f"{_some(dead, 'neuron')} dead, staying silent or saturated or ignoring the bias"
                f"{self._where(first)}"
            )

    def report_stuck_sensors(self, stuck: np.ndarray) -> None:
        if stuck.any() and "sensors" not in self.faults:
            first = "synapse [{}, {}]".format(*np.argwhere(stuck)[0, 1:])
            self.faults["sensors"] = f"{_some(stuck, 'sensor')} stuck{self._where(first)}"

    def _where(self, first: str) -> str:
        return f" (first: {first})" if len(self.chip.present) == 1 else ""


def _some(found: np.ndarray, thing: str) -> str:
    return f"1 {thing} is" if found.sum() == 1 else f"{found.sum():,} {thing}s are"
