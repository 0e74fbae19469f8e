"""SAL on hardware, or a simulator, of the user's own."""

import warnings
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchsal import progress
from torchsal.checks import whole_number
from torchsal.neuron import (
    PSP,
    RectPSP,
    TriangularWindow,
    Window,
    check_psp,
    check_tau_ref,
    check_window,
)
from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.chip import Heard, Metered, Sides
from torchsal.rules.sal.local.learner import Learner


class Readings(NamedTuple):
    """What one run of a device gives, with S the spikes and x their traces under the window.

    Attributes:
        causal: ``(out, in)``, the mean over steps of S_i(t)·x_o(t), as each sensor reports it.
        acausal: ``(out, in)``, the mean over steps of S_o(t)·x_i(t).
        input_rates, output_rates: ``(in,)`` and ``(out,)``, in spikes a step.
    """

    causal: Tensor
    acausal: Tensor
    input_rates: Tensor
    output_rates: Tensor


@runtime_checkable
class Device(Protocol):
    """Two populations of noisy neurons that reach each other through W, which it keeps, and B.

    Attributes:
        shape: ``(out, in)``.
    """

    shape: tuple[int, int]

    def run(
        self, feedback: Tensor, biases: tuple[Tensor, Tensor], gain: float, steps: int
    ) -> Readings:
        """``biases`` are (input, output). ``gain`` scales both directions, and 0 mutes them."""


def align_device(
    device: Device,
    steps: int = 1_000_000,
    *,
    feedback: Tensor | None = None,
    tau_ref: int = 2,
    psp: PSP = RectPSP(),
    window: Window = TriangularWindow(),
) -> Tensor:
    """Learn a device's B from its rates and sensor readings, in at most ``steps`` steps in all.

    An exception from the device, or Ctrl-C, passes on with the B of the latest finished update as
    its attribute ``feedback``.

    Args:
        feedback: a B to go on from. It is not changed.
        tau_ref, psp, window: roughly those of the device, in its steps.
    """
    steps, shape = whole_number("steps", steps, minimum=1), _shape_of(device)
    start = np.zeros((1, *shape), np.float32)
    if feedback is not None:
        start = _checked("feedback", feedback, shape, "align_device")[None]
    chip = Metered(_OneTile(device, shape), steps)
    learner = Learner(
        Bench(chip, check_tau_ref(tau_ref), check_psp(psp), check_window(window)), start
    )
    try:
        with progress.task("aligning the device"):
            learner.run()
        report(learner, "The device", steps)
    except BaseException as error:
        vars(error)["feedback"] = torch.from_numpy(learner.feedback[0].copy())
        error.add_note(
            f"align_device had finished {learner.updates} updates. Their B is this exception's "
            "attribute `feedback`; pass it as feedback= to go on."
        )
        raise
    return torch.from_numpy(learner.feedback[0].copy())


def report(learner: Learner, subject: str, steps: int) -> None:
    if complaint := complaint_of(learner, subject, steps):
        warnings.warn(complaint, stacklevel=3)


def complaint_of(learner: Learner, subject: str, steps: int) -> str:
    """All that went wrong in a phase, for one warning."""
    faults, parts = learner.bench.faults, []
    if faults:
        parts.append(f"{subject} has faults: {'; '.join(faults.values())}.")
    if faults.keys() & {"neurons", "sensors"}:
        parts.append("The B of those synapses is not learned, and the others are not affected.")
    if faults.keys() & {"gain", "feedback", "weights"}:
        parts.append("Check that run() multiplies both W and B by the gain.")
    if "timing" in faults:
        parts.append(
            "Spike timing then says little about W, as with delays near the refractory time. Use a "
            "tau_ref of five times the longest delay or more."
        )
    if not learner.updates and not faults.keys() & {"feedback", "weights"}:
        parts.append(
            f"{subject} has learned no B in {steps:,} steps: they were spent on finding a gain at "
            "which its neurons fire freely. Give it more steps."
        )
    return " ".join(parts)


class _OneTile:
    def __init__(self, device: Device, shape: tuple[int, int]) -> None:
        self._device, self._shape, self.present = device, shape, np.ones((1, *shape), bool)

    def count_spikes(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Sides:
        _, _, inputs, outputs = self._run(feedback, biases, gain, steps)
        return inputs, outputs

    def listen(self, feedback: np.ndarray, biases: Sides, gain: float, steps: int) -> Heard:
        runs = [self._run(feedback, biases, gain, steps) for _ in range(2)]
        causal, acausal, inputs, outputs = map(np.stack, zip(*runs, strict=True))
        return Heard(acausal, causal, (inputs, outputs))

    def updated(self, feedback: np.ndarray, update: np.ndarray) -> np.ndarray:
        return feedback + update

    def _run(
        self, feedback: np.ndarray, biases: Sides, gain: float, steps: int
    ) -> list[np.ndarray]:
        # Copies, so that a device may change or keep them.
        b, inputs, outputs = (
            torch.from_numpy(x[0].astype(np.float32)) for x in (feedback, *biases)
        )
        readings = self._device.run(b, (inputs, outputs), float(gain), int(steps))
        if not isinstance(readings, tuple) or len(readings) != len(Readings._fields):
            raise TypeError(
                f"A device's run must return torchsal.Readings{Readings._fields}, but returned "
                f"a {type(readings).__name__}."
            )
        shapes, arrays = (self._shape, self._shape, self._shape[1:], self._shape[:1]), []
        for name, values, shape in zip(Readings._fields, readings, shapes, strict=True):
            array = _checked(name, values, shape, "the device's run")
            if array.min() < 0:
                raise ValueError(
                    f"The device's {name} has negative values, down to {array.min():g}. Spikes and "
                    "pairs are counted, so report each with no sign and nothing subtracted."
                )
            if name.endswith("rates") and array.max() > 1 + 1e-6:
                raise ValueError(
                    f"The device's {name} reach {array.max():g}, but a rate is in spikes a step, "
                    "from 0 to 1. Divide counts by the steps, and multiply Hz by a step's length."
                )
            arrays.append(array[None])
        return arrays


def _shape_of(device: Any) -> tuple[int, int]:
    shape = getattr(device, "shape", None)
    if not isinstance(device, Device) or not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(
            "A device needs shape = (out, in) and a method run(feedback, biases, gain, steps), "
            f"which this {type(device).__name__} lacks. For a model or layer, use torchsal.align."
        )
    n_out, n_in = (whole_number("Each side of the device's shape", n, minimum=1) for n in shape)
    return n_out, n_in


def _checked(name: str, values: Any, shape: tuple[int, ...], source: str) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().to("cpu", torch.float32).numpy()
    try:
        array = np.array(values, np.float32)
    except (TypeError, ValueError) as error:
        raise TypeError(f"In {source}, {name} must be a tensor or array of numbers.") from error
    if array.shape != shape:
        raise ValueError(
            f"In {source}, {name} has the shape {array.shape}, but must have {shape}. Synapses "
            "are (out, in), in both directions."
        )
    if not np.isfinite(array).all():
        raise ValueError(
            f"In {source}, {name} has NaN or infinite values. Give 0 for a part that is broken."
        )
    return array
