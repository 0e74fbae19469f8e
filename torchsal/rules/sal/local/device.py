"""The local rule on hardware, or a simulator, of the user's own."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchsal import moves, progress
from torchsal.checks import MOST_STEPS, whole_number
from torchsal.hardware.device import Device, DeviceChip, checked_array
from torchsal.hardware.simulated import SimulationSettings
from torchsal.neuron import PSP, RectPSP, TriangularWindow, Window
from torchsal.rules.sal.local.bench import Bench
from torchsal.rules.sal.local.learner import Learner

__getattr__ = moves.attribute_finder(__name__)


def align_device(
    device: Device,
    steps: int = 1_000_000,
    *,
    feedback: Tensor | None = None,
    tau_ref: int = 2,
    psp: PSP = RectPSP(),
    window: Window = TriangularWindow(),
) -> Tensor:
    """Learn a device's B from its rates and sensor readings alone, by the local rule.

    Faults of the device, such as dead neurons or stuck sensors, give one warning. An exception from
    the device, or Ctrl-C, passes on with the B of the latest finished update as its attribute
    ``feedback``.

    Args:
        device: Any object with the ``shape`` and ``run`` of a :class:`Device`.
        steps: The most time steps that the device is run for, in all.
        feedback: A B to go on from, as ``(out, in)``. It is not changed. By default B starts at 0.
        tau_ref: Roughly the refractory time of the device's neurons, in its steps.
        psp: Roughly the shape of its postsynaptic potentials.
        window: Roughly the weight that its sensors give a pair of spikes, by their lag.

    Returns:
        B, as a float32 tensor of shape ``(out, in)`` on the CPU.

    Raises:
        TypeError: If ``device`` is no device, or its ``run`` returns no :class:`Readings`.
        ValueError: If a reading has the wrong shape, or is negative or not finite.
    """
    steps, chip = whole_number("steps", steps, 1, MOST_STEPS), DeviceChip(device)
    start = np.zeros(chip.present.shape, np.float32)
    if feedback is not None:
        start = checked_array("feedback", feedback, start.shape[1:], "align_device")[None]
    learner = Learner(Bench(chip, steps, SimulationSettings.checked(tau_ref, psp, window)), start)
    try:
        with progress.task("aligning the device"):
            learner.run()
        if warning := learner.warning("The device", steps):
            warnings.warn(warning, stacklevel=2)
    except BaseException as error:
        vars(error)["feedback"] = torch.from_numpy(learner.feedback[0].copy())
        error.add_note(
            f"align_device had finished {learner.updates} updates. Their B is this exception's "
            "attribute `feedback`; pass it as feedback= to go on."
        )
        raise
    return torch.from_numpy(learner.feedback[0].copy())
