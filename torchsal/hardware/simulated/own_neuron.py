"""A user's neuron as a simulation runs it, and the input and time scale that it needs.

The local rule thinks in the units of the ideal neuron, whose input is the logit of its share of
time on. A user's neuron may take picoamperes, and its step may be any length of time. So single
neurons with no synapses are measured first, as an electrophysiologist would: a ladder of steady
inputs shows the rate for each, and noise shows how soon a spike follows its cause.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

# The ladder of steady inputs reaches from below picoamperes in SI units to a million.
_LOWEST_DECADE, _HIGHEST_DECADE, _RUNGS_IN_A_DECADE = -14, 6, 6
_FINE_RUNGS, _NEURONS_ON_A_RUNG = 48, 8
_FIRST_STEPS, _MEASURED_REFRACTORY_TIMES = 400, 64
# The unit of input is measured between the rates whose logits lie this far from the wanted one.
_LOGIT_SPAN = 0.7
# A neuron must be able to be on for this share of the time, or its rate cannot be regulated.
_LEAST_TOP_SHARE = 0.65
_NEURONS_FOR_LATENCY, _LONGEST_LATENCY = 512, 64
# The window must be this many times as long as the neuron takes to answer its input.
_WINDOW_IN_LATENCIES = 4


class SteppedNeuron(Protocol):
    """What a simulated chip needs of a ``Neuron``."""

    def step(self, input: Tensor, state: Any = None) -> tuple[Tensor, Any]: ...

    def current_for(self, potential: Tensor) -> Tensor: ...


class Tuning(NamedTuple):
    """How to run a neuron. Inputs are in the neuron's own unit.

    Attributes:
        tau_ref: The time scale of the rate, the PSP and the window, in steps.
        noise: The standard deviation of the noise in each step's input.
        centre: The steady input at which the neuron fires at the wanted rate.
        unit: The change of input that moves the logit of its share of time on by 1.
    """

    tau_ref: int
    noise: float
    centre: float
    unit: float


class UnsuitableNeuron(Exception):
    """The neuron cannot be run as asked. The message says why, and what to pass."""


@contextmanager
def own_generator(seed: int) -> Iterator[None]:
    """Seed torch's CPU generator, from which a neuron may draw, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]), torch.autocast("cpu", enabled=False), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        yield


def tune(
    neuron: SteppedNeuron, on_share: float, tau_ref: int | None, noise: float | None
) -> Tuning:
    """Measure how to run a neuron. The same neuron and arguments always give the same result.

    Args:
        neuron: A neuron on the CPU, whose parameters all neurons share.
        on_share: The wanted rate, times ``tau_ref``.
        tau_ref: The time scale. With None, it is the shortest that suits the neuron.
        noise: The noise in its input. With None, it is enough to make the spikes irregular.

    Raises:
        UnsuitableNeuron: If it stays silent, never pauses, or is too slow for ``tau_ref``.
    """
    with own_generator(0):
        curve = _RateCurve(neuron, noise or 0.0, _wide_ladder(), _FIRST_STEPS)
        if not (top := curve.rates.max()):
            raise UnsuitableNeuron(
                f"stays silent for every steady input up to 1e{_HIGHEST_DECADE}. Check that its "
                "step returns spikes, and that they depend on its input"
            )
        shortest = max(round(1 / top), 2)
        if tau_ref and top * tau_ref < _LEAST_TOP_SHARE:
            raise UnsuitableNeuron(
                f"fires at most once in {shortest} steps, a time scale that does not suit the "
                f"window and the rate of tau_ref={tau_ref}. Pass tau_ref={shortest}, or leave it out"
            )
        tuning = _operating_point(neuron, curve, on_share, tau_ref or shortest, noise)
        latency = _latency(neuron, tuning)
        needed = _WINDOW_IN_LATENCIES * latency + 2
        if tau_ref and tau_ref < latency + 2:
            raise UnsuitableNeuron(
                f"answers its input {latency} step{'s' * (latency > 1)} late, a time scale that "
                f"does not suit the window of tau_ref={tau_ref}. Pass tau_ref={needed}, or leave "
                "it out"
            )
        if not tau_ref and needed > tuning.tau_ref:
            tuning = _operating_point(neuron, curve, on_share, needed, noise)
        return tuning


class _RateCurve:
    """The rate for each of some steady inputs, which are in rising order."""

    def __init__(self, neuron: SteppedNeuron, noise: float, inputs: np.ndarray, steps: int) -> None:
        steady = torch.from_numpy(inputs).float()[:, None].repeat(1, _NEURONS_ON_A_RUNG)
        counts, state = torch.zeros_like(steady), None
        for step in range(-steps // 2, steps):  # The first steps let the neurons adapt.
            given = steady + noise * torch.randn_like(steady) if noise else steady.clone()
            spikes, state = neuron.step(given, state)
            if step >= 0:
                counts += spikes > 0
        self.inputs, self.rates = inputs, counts.numpy().mean(1, np.float64) / steps

    def input_for(self, rate: float) -> float:
        """Interpolate the input at which the curve rises through a rate.

        Of several such places it takes the one nearest to 0, since extreme inputs make many
        neurons' equations unstable.
        """
        rising = np.flatnonzero((self.rates[:-1] < rate) & (self.rates[1:] >= rate))
        if not rising.size:
            raise UnsuitableNeuron(
                f"has a rate that no steady input raises through {rate:.2g} spikes a step. Check "
                "that more input makes it fire more, or pass another noise or a longer tau_ref"
            )
        at = rising[abs(self.inputs[rising]).argmin()]
        return float(np.interp(rate, self.rates[at : at + 2], self.inputs[at : at + 2]))


def _wide_ladder() -> np.ndarray:
    rungs = (_HIGHEST_DECADE - _LOWEST_DECADE) * _RUNGS_IN_A_DECADE + 1
    positive = np.logspace(_LOWEST_DECADE, _HIGHEST_DECADE, rungs)
    return np.concatenate([-positive[::-1], [0], positive])


def _operating_point(
    neuron: SteppedNeuron, wide: _RateCurve, on_share: float, tau_ref: int, noise: float | None
) -> Tuning:
    """Find the centre and the unit on a fine ladder, around where the wide one has them."""
    logits = math.log(on_share / (1 - on_share)) + _LOGIT_SPAN * np.array([-1, 0, 1])
    rates = 1 / (1 + np.exp(-logits)) / tau_ref
    low, _, high = map(wide.input_for, rates)
    if noise is None:
        # A neuron sums the noise over its time scale, which averages much of it away.
        noise = abs(high - low) / (2 * _LOGIT_SPAN) * math.sqrt(tau_ref / 2)
        wide = _RateCurve(neuron, noise, wide.inputs, _FIRST_STEPS)
        low, _, high = map(wide.input_for, rates)
    margin = abs(high - low) + max(abs(low), abs(high)) / 10
    inputs = np.linspace(low - margin, high + margin, _FINE_RUNGS)
    fine = _RateCurve(neuron, noise, inputs, max(_MEASURED_REFRACTORY_TIMES * tau_ref, _FIRST_STEPS))
    low, centre, high = map(fine.input_for, rates)
    return Tuning(tau_ref, noise, centre, abs(high - low) / (2 * _LOGIT_SPAN))


def _latency(neuron: SteppedNeuron, tuning: Tuning) -> int:
    """Return the first lag at which the spike-triggered average input reaches half its peak."""
    steps, deviation = 4 * _LONGEST_LATENCY + 8 * tuning.tau_ref, max(tuning.noise, tuning.unit)
    draws = torch.randn(steps, 1, _NEURONS_FOR_LATENCY, dtype=torch.float32, device="cpu")
    fired, state = torch.zeros_like(draws), None
    for step, draw in enumerate(draws):
        spikes, state = neuron.step(tuning.centre + deviation * draw, state)
        fired[step] = spikes > 0
    later, past = fired.numpy()[_LONGEST_LATENCY:], draws.numpy()
    average = np.array(
        [(later * past[_LONGEST_LATENCY - d : steps - d]).sum() for d in range(_LONGEST_LATENCY)]
    )
    return int(np.argmax(average >= average.max() / 2))
