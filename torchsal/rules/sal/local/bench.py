"""Measurements on a chip, and what earlier ones have shown of it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch

from torchsal.neuron import PSP, Window, values_of
from torchsal.rules.sal.local.chip import Heard, Metered
from torchsal.rules.sal.local.gain import Search, wanted_rms
from torchsal.rules.sal.local.homeostasis import LOGIT, ON_SHARE, Homeostasis
from torchsal.rules.sal.local.sensors import Sensors, Signal
from torchsal.rules.sal.response import linear_response

#: What is added to each bias for a baseline at high rates.
LOUDER = 2.0
_SETTLING_REFRACTORY_TIMES = 192


@dataclass
class Knowledge:
    """What the rule keeps between phases. Arrays are replaced, and never changed in place.

    Attributes:
        pace: the factor on each synapse's updates, which falls if they make it swing.
        checked: whether the muted chip has been tested for faults.
        unit: see ``Metered``.
        k: G over gain · (W − B). 0 until it has been measured.
        size: the rms of W, as G showed it then. 0 if it was too faint to tell.
        inflation: how much larger B's numbers have to be, since weak synapses need large ones.
        oversized: how many updates in a row have left B far larger than that.
        back_off: the factor on the gain, after any lock-ups.
    """

    neurons: Homeostasis
    sensors: Sensors
    pace: np.ndarray
    search: Search = field(default_factory=Search)
    checked: bool = False
    unit: float = 1.0
    k: float = 0.0
    size: float = 0.0
    inflation: float = 1.0
    oversized: int = 0
    gain: float = 0.0
    back_off: float = 1.0

    def state_dict(self) -> dict[str, Any]:
        return _converted(dataclasses.asdict(self), np.ndarray, torch.from_numpy)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        state = _converted(state, torch.Tensor, lambda each: each.cpu().numpy())
        parts = {"neurons": Homeostasis, "sensors": Sensors, "search": Search}
        return cls(**state | {name: kind(**state[name]) for name, kind in parts.items()})


def _converted(state: dict[str, Any], kind: type, convert: Callable[[Any], Any]) -> dict[str, Any]:
    def one(value: Any) -> Any:
        if isinstance(value, dict):
            return _converted(value, kind, convert)
        return convert(value) if isinstance(value, kind) else value

    return {key: one(value) for key, value in state.items()}


class Bench:
    """Runs a chip with its neurons in balance.

    Attributes:
        rms: the wanted rms of gain · W.
        nominal_k, nominal_noise: k, and the variance of G after one step, for ideal neurons.
        faults: what has been found wrong, as a phrase for each kind.
    """

    def __init__(
        self, chip: Metered, tau_ref: int, psp: PSP, window: Window, known: Knowledge | None = None
    ) -> None:
        self.chip, self.tau_ref, present = chip, tau_ref, chip.present
        self.known = known or Knowledge(
            Homeostasis.start(present, tau_ref, float(values_of(psp, tau_ref).sum())),
            Sensors.start(present),
            np.ones(present.shape, np.float32),
        )
        chip.unit = self.known.unit
        response = linear_response(tau_ref, psp, window, LOGIT)
        chance = (ON_SHARE / tau_ref) ** 2 * float(values_of(window, tau_ref).sum())
        self.nominal_k, self.nominal_noise = response.slope / chance, (response.noise / chance) ** 2
        self.rms, self.zeros = wanted_rms(present), np.zeros(present.shape, np.float32)
        self.faults: dict[str, str] = {}
        self._cleared = np.zeros_like(present)
        self._settling = max(min(_SETTLING_REFRACTORY_TIMES * tau_ref, chip.left // 32), 1)

    def settle(self, feedback: np.ndarray, gain: float, runs: int, left_out: float = 0.1) -> bool:
        """Let the biases adapt. Return whether the neurons are then lively."""
        neurons = self.known.neurons
        for _ in range(runs):
            biases = neurons.biases(feedback, gain)
            neurons.adapt(self.chip.count_spikes(feedback, biases, gain, self._settling), gain)
            if neurons.is_settled(left_out):
                break
        return neurons.is_lively()

    def slope(self, shift: float) -> float:
        """By how much a typical muted neuron's logit falls, for each unit that its bias does."""
        neurons = self.known.neurons
        biases = neurons.biases(self.zeros, 0.0, -shift)
        gaps = neurons.gaps(self.chip.count_spikes(self.zeros, biases, 0.0, self._settling))
        falls = (gaps - neurons.last_gaps)[neurons.alive]
        return float(np.median(falls)) / shift if falls.size else 1.0

    def scale_unit(self, factor: float) -> None:
        neurons = self.known.neurons
        self.known.unit = self.chip.unit = self.known.unit * factor
        neurons.muted, neurons.pace = neurons.muted / factor, np.ones_like(neurons.pace)

    def listen(self, feedback: np.ndarray, gain: float, steps: int) -> tuple[Heard, np.ndarray]:
        """Two runs of ``steps`` each, and the synapses of which they say something."""
        neurons, sensors = self.known.neurons, self.known.sensors
        heard = self.chip.listen(feedback, neurons.biases(feedback, gain), gain, steps)
        neurons.adapt((heard.rates[0].mean(0), heard.rates[1].mean(0)), gain)
        usable = neurons.usable(heard.rates) & self.chip.present
        silent = sensors.silent(heard, steps) & usable & sensors.working
        if not gain:
            self.note_sensors(silent)
            sensors.working = sensors.working & ~silent
        elif (silent & ~self._cleared).any():
            # Strong coupling can truly rule out pairs of one order. A muted run cannot.
            self._cleared = self._cleared | silent
            self.listen(self.zeros, 0.0, min(steps, 4 * self._settling))
        if not gain or gain == self.known.gain:
            self.note_neurons(neurons.dead())
        return heard, usable

    def measure(self, feedback: np.ndarray, gain: float, steps: int) -> Signal:
        return self.known.sensors.signal(*self.listen(feedback, gain, steps))

    def listen_muted(self, shift: float, steps: int) -> Heard:
        """With all biases shifted, which homeostasis must not undo."""
        biases = self.known.neurons.biases(self.zeros, 0.0, shift)
        return self.chip.listen(self.zeros, biases, 0.0, steps)

    def add_to_baseline(self, steps: int) -> None:
        sensors, half = self.known.sensors, steps // 2
        if sensors.is_loud:
            heard, usable = self.listen_muted(LOUDER, half), sensors.sums[2] > 0
        else:
            heard, usable = self.listen(self.zeros, 0.0, half)
        sensors.add(heard, half, usable)

    def steps_to_resolve(self, share: float) -> int:
        """For each of two runs, to tell this share of the wanted signal's rms from noise."""
        wanted = (share * self.nominal_k * self.rms) ** 2
        return math.ceil(4 * self.nominal_noise / wanted / math.sqrt(self.chip.present.sum()))

    def note_neurons(self, dead: np.ndarray) -> None:
        if dead.any() and "neurons" not in self.faults:
            index, inputs = int(np.argwhere(dead)[0, 1]), self.known.neurons.inputs
            first = f"input {index}" if index < inputs else f"output {index - inputs}"
            self.faults["neurons"] = (
                f"{_some(dead, 'neuron')} dead, staying silent or saturated or ignoring the bias"
                f"{self._where(first)}"
            )

    def note_sensors(self, stuck: np.ndarray) -> None:
        if stuck.any() and "sensors" not in self.faults:
            first = "synapse [{}, {}]".format(*np.argwhere(stuck)[0, 1:])
            self.faults["sensors"] = f"{_some(stuck, 'sensor')} stuck{self._where(first)}"

    def _where(self, first: str) -> str:
        return f" (first: {first})" if len(self.chip.present) == 1 else ""


def _some(found: np.ndarray, thing: str) -> str:
    return f"1 {thing} is" if found.sum() == 1 else f"{found.sum():,} {thing}s are"
