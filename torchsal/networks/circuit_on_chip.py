"""A microcircuit on a substrate. The backends see effective weights, and how they change."""

from collections.abc import Sequence

import numpy as np
import torch

from torchsal.engine.backend import Backend
from torchsal.engine.jobs.circuit import ALIGN, LEARN_AND_COPY, REST, Circuit
from torchsal.hardware.placement import Placement


def present(
    backend: Backend,
    circuit: Circuit,
    chips: Sequence[Placement],
    voltages: np.ndarray,
    targets: np.ndarray | None,
    seeds: Sequence[int],
) -> np.ndarray:
    """As a backend's ``present``, on the stored numbers. They are rounded after a pattern."""
    voltages = voltages + chips[0].neurons("offset", "columns").numpy()
    biases = [bias + chip.offsets.numpy() for bias, chip in zip(circuit.biases, chips, strict=True)]
    factors, readouts = list(map(_factors, chips)), np.empty((len(voltages), circuit.widths[-1]))
    for number, seed in enumerate(seeds):
        acting = circuit._replace(
            weights=_effective(chips, circuit.weights, "forward"),
            feedbacks=_effective(chips, circuit.feedbacks, "backward"),
            biases=biases,
            factors=factors,
        )
        one = slice(number, number + 1)
        target = None if targets is None else targets[one]
        readouts[one] = backend.present(acting, voltages[one], target, [seed])
        if circuit.mode == ALIGN:
            _store(chips[1:], circuit.feedbacks[1:], acting.feedbacks[1:], "backward", seed)
        elif circuit.mode != REST:
            _store(chips, circuit.weights, acting.weights, "forward", seed)
        if circuit.mode == LEARN_AND_COPY:
            for feedback, weight in zip(circuit.feedbacks, circuit.weights, strict=True):
                feedback[:] = weight
    return readouts


def _factors(chip: Placement) -> np.ndarray:
    backward = chip.factors("backward")
    sensed = chip.sensors() * chip.taken(backward)
    return torch.stack([chip.factors("forward"), backward, *sensed]).double().numpy()


def _effective(
    chips: Sequence[Placement], stored: Sequence[np.ndarray], direction: str
) -> list[np.ndarray]:
    pairs = zip(chips, stored, strict=True)
    return [chip.effective(torch.tensor(each), direction).numpy() for chip, each in pairs]


def _store(
    chips: Sequence[Placement],
    stored: Sequence[np.ndarray],
    effective: Sequence[np.ndarray],
    direction: str,
    seed: int,
) -> None:
    for chip, numbers, values in zip(chips, stored, effective, strict=True):
        numbers[:] = chip.stored(torch.from_numpy(values) / chip.factors(direction), seed).numpy()
