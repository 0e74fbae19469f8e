"""The definition of ``circuit``, with a matrix product on every step."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsal.engine.circuit import (
    ALIGN,
    LEARN,
    LEARN_AND_COPY,
    ON_ACAUSAL,
    ON_CAUSAL,
    ON_COPY,
    ON_WEIGHT,
    Circuit,
)
from torchsal.engine.populations.reference import terms
from torchsal.neuron.firing import glm_step, probability, uniform_like


def present(
    circuit: Circuit, voltages: np.ndarray, targets: np.ndarray | None, seeds: Sequence[int]
) -> np.ndarray:
    readouts = np.empty((len(voltages), circuit.widths[-1]))
    for number, seed in enumerate(seeds):
        target = None if targets is None else torch.from_numpy(targets[number])
        readouts[number] = _show(circuit, torch.from_numpy(voltages[number]), target, seed).numpy()
        circuit.clip()
    return readouts


class _MovingMean:
    def __init__(self, span: int, like: Tensor) -> None:
        self._recent, self._steps = like.new_zeros(span, len(like)), 0

    def __call__(self, value: Tensor) -> Tensor:
        self._recent[self._steps % len(self._recent)] = value
        self._steps += 1
        return self._recent[: self._steps].mean(0)


def _show(circuit: Circuit, voltages: Tensor, target: Tensor | None, seed: int) -> Tensor:
    weights, feedbacks, biases = (
        [torch.from_numpy(each) for each in arrays]
        for arrays in (circuit.weights, circuit.feedbacks, circuit.biases)
    )
    factors = [torch.from_numpy(each) for each in circuit.factors or np.ones((len(weights), 4))]
    tau, top, widths = circuit.tau_ref, len(weights), circuit.widths
    sizes = widths + widths[2:]  # each neuron above the first hidden layer has an interneuron
    basal_means, soma_means = ([_MovingMean(circuit.span, b) for b in biases] for _ in range(2))
    rest, traces = voltages.new_zeros(2, sum(sizes))
    generator, total = torch.Generator().manual_seed(seed), torch.zeros_like(biases[-1])

    for t in range(circuit.steps):
        # The rectangular PSP acts on exactly the steps on which its sender cannot fire.
        psps = (rest > 0).double().split(sizes)
        basal = [weight @ psp for weight, psp in zip(weights, psps, strict=False)]
        predicted = [biases[k] + basal_means[k](basal[k]) for k in range(top)]
        somas = [biases[k] + basal[k] for k in range(top)]
        interneurons = [u - math.inf if circuit.mode == ALIGN else u for u in somas[1:]]
        for k in range(top - 1):
            apical = (psps[k + 2] - psps[top + 1 + k]) @ feedbacks[k + 1]
            somas[k] = somas[k] + circuit.apical * apical
        if target is not None:
            somas[-1] = somas[-1] + circuit.nudge * (target - predicted[-1])
        actual = [soma_means[k](somas[k]) for k in range(top)]

        u = torch.cat([voltages, *somas, *interneurons])
        spikes, rest = glm_step(u, rest, uniform_like(u, generator), tau)
        fired = spikes.double().split(sizes)
        if t >= circuit.span:
            total += somas[-1]
            for k in range(top if circuit.mode in (LEARN, LEARN_AND_COPY) else 0):
                error = probability(actual[k], tau) - probability(predicted[k], tau)
                change = circuit.lrs[k] * error.outer(fired[k])
                weights[k] += change * factors[k][ON_WEIGHT]
                if circuit.mode == LEARN_AND_COPY:
                    feedbacks[k] += change * factors[k][ON_COPY]
                if circuit.bias_lrs and not t % tau:
                    biases[k] += circuit.bias_lrs[k] * error
        if circuit.mode == ALIGN:
            sides = [
                (own[None, None], trace[None, None])
                for own, trace in zip(fired, traces.split(sizes), strict=True)
            ]
            for k in range(1, top):  # B leads to the lower neurons
                acausal, causal = terms(*sides[k], *sides[k + 1])[:, 0].mT
                g = acausal * factors[k][ON_ACAUSAL] - causal * factors[k][ON_CAUSAL]
                feedbacks[k] += circuit.sal_lr * g
            traces = (traces + spikes) * math.exp(-1 / tau)
    return total / (circuit.steps - circuit.span)
