"""Hardware, or a simulator, of the user's own."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchsal.checks import whole_number
from torchsal.engine.memory import require_synapses
from torchsal.engine.synapses import reference
from torchsal.hardware.chip import PairCounts, Tiles


class Readings(NamedTuple):
    """What one run of a :class:`Device` reports.

    Below, S is 1 on the step of a spike, and x is the trace of S under the spike-timing window. The
    indices o and i stand for an output and an input neuron.

    Attributes:
        causal: The mean over steps of S_i(t)·x_o(t), as each synapse's sensor reports it, in the
            shape ``(out, in)``. In these pairs the output fired first, which is causal for B.
        acausal: The same for S_o(t)·x_i(t), the pairs in which the input fired first.
        input_rates: The spikes of each input neuron for each step, from 0 to 1, as ``(in,)``.
        output_rates: The same for the output neurons, as ``(out,)``.
    """

    causal: Tensor
    acausal: Tensor
    input_rates: Tensor
    output_rates: Tensor


@runtime_checkable
class Device(Protocol):
    """Two populations of noisy neurons that reach each other through W and B.

    The inputs reach the outputs through W, which the device keeps to itself, and the outputs reach
    the inputs through the B that it is given. Any object with ``shape`` and ``run`` is a device,
    and ``align_device`` learns its B.

    Attributes:
        shape: The numbers of output and of input neurons, ``(out, in)``.
    """

    shape: tuple[int, int]

    def run(
        self, feedback: Tensor, biases: tuple[Tensor, Tensor], gain: float, steps: int
    ) -> Readings:
        """Let the neurons fire, and report their rates and their sensors' readings.

        Args:
            feedback: B, in W's shape ``(out, in)``.
            biases: Those of the input neurons, ``(in,)``, and of the output neurons, ``(out,)``.
            gain: A factor on both W and B. At 0 the neurons do not reach each other.
            steps: How many time steps to run for.

        Returns:
            The means over those steps.
        """


class DeviceChip:
    """A user's device as a ``Chip`` of one tile. It checks all that the device returns."""

    def __init__(self, device: Device) -> None:
        self._device, self._shape = device, _shape_of(device)
        present = torch.ones(1, *self._shape, dtype=torch.float32, device="cpu")
        self.tiles = Tiles(
            present, [present.numel()], counts=[1], flipped=[False], passes=reference
        )

    def count_spikes(self, feedback: Tensor, biases: Tensor, gain: float, steps: int) -> Tensor:
        return torch.cat(self._run(feedback, biases, gain, steps)[2:], dim=1)

    def count_pairs(self, feedback: Tensor, biases: Tensor, gain: float, steps: int) -> PairCounts:
        runs = [self._run(feedback, biases, gain, steps // 2) for _ in range(2)]
        causal, acausal, *rates = (torch.stack(each, dim=1) for each in zip(*runs, strict=True))
        return PairCounts.of(torch.stack([acausal, causal]), torch.cat(rates, dim=2).mean(1))

    def updated(self, feedback: Tensor, change: Tensor) -> Tensor:
        return feedback + change

    def _run(self, feedback: Tensor, biases: Tensor, gain: float, steps: int) -> list[Tensor]:
        # These are copies, so that a device may change or keep them.
        b, inputs, outputs = (x[0].clone() for x in (feedback, *self.tiles.sides(biases)))
        readings = self._device.run(b, (inputs, outputs), float(gain), int(steps))
        if not isinstance(readings, tuple) or len(readings) != len(Readings._fields):
            raise TypeError(
                f"A device's run must return torchsal.Readings{Readings._fields}, but returned "
                f"a {type(readings).__name__}."
            )
        shapes, checked = (self._shape, self._shape, self._shape[1:], self._shape[:1]), []
        for name, given, shape in zip(Readings._fields, readings, shapes, strict=True):
            values = checked_tensor(name, given, shape, "the device's run")
            if values.min() < 0:
                raise ValueError(
                    f"The device's {name} has negative values, down to {values.min():g}. Spikes "
                    "and pairs are counted, so report each with no sign and nothing subtracted."
                )
            if name.endswith("rates") and values.max() > 1 + 1e-6:
                raise ValueError(
                    f"The device's {name} reach {values.max():g}, but a rate is in spikes a step, "
                    "from 0 to 1. Divide counts by the steps, and multiply Hz by a step's length."
                )
            checked.append(values[None])
        return checked


def _shape_of(device: Any) -> tuple[int, int]:
    shape = getattr(device, "shape", None)
    if not isinstance(device, Device) or not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(
            "A device needs shape = (out, in) and a method run(feedback, biases, gain, steps), "
            f"which this {type(device).__name__} lacks. For a model or layer, use torchsal.align."
        )
    n_out, n_in = (whole_number("Each side of the device's shape", n, minimum=1) for n in shape)
    require_synapses(n_out * n_in, "sides in the device's shape", "cpu")
    return n_out, n_in


def checked_tensor(name: str, values: Any, shape: tuple[int, ...], source: str) -> Tensor:
    """Return a float32 copy of what a user has given to ``source``, or say what is wrong."""
    try:
        on_cpu = (
            values.detach().cpu() if isinstance(values, Tensor) else np.array(values, "float32")
        )
        tensor = torch.as_tensor(on_cpu, device="cpu").to(torch.float32, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"In {source}, {name} must be a tensor or array of numbers.") from error
    if tensor.shape != shape:
        raise ValueError(
            f"In {source}, {name} has the shape {tuple(tensor.shape)}, but must have {shape}. "
            "Synapses are (out, in), in both directions."
        )
    if not tensor.isfinite().all():
        raise ValueError(
            f"In {source}, {name} has NaN or infinite values. Give 0 for a part that is broken."
        )
    return tensor
