"""From values to spikes, and back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torchsal.checks import finite, whole_number
from torchsal.engine.backend import check_backend
from torchsal.engine.memory import require_memory, require_synapses
from torchsal.hardware import Substrate
from torchsal.neuron import PSP, RectPSP
from torchsal.nn.layers.linear import Reciprocal
from torchsal.nn.spiking.filter import optional_filter
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.stepping import check_sequence, within
from torchsal.nn.spiking.transmission import Path, offsets_of

# The whole train is kept, so even a single value takes 1.2 GB at this length.
_MOST_STEPS = 10**8
# The potential, the spike, and its slope.
_BYTES_PER_SPIKE = 12


class SpikeEncoder(nn.Module):
    """Encode values x as random spikes, from :class:`GLM` neurons held at u = gain·x + bias.

    Each neuron fires at the rate σ(u) / ``tau_ref`` per step.

    Args:
        steps: The length of the spike train.
        gain: The factor on the values.
        bias: The potential for a value of 0.
        tau_ref: The neurons' refractory time, in steps.
        backend: The neurons' backend, "numba", "triton" or "torch"; see :class:`GLM`.

    Raises:
        ValueError: If ``steps`` is not from 1 to 100 million, or ``gain`` or ``bias`` is not
            finite.

    Shape:
        - Input: ``(batch, *)``.
        - Output: ``(steps, batch, *)``.

    Example:
        >>> SpikeEncoder(20)(torch.zeros(8, 4)).shape
        torch.Size([20, 8, 4])
    """

    def __init__(
        self,
        steps: int,
        *,
        gain: float = 1.0,
        bias: float = 0.0,
        tau_ref: int = 10,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.steps = whole_number("steps", steps, 1, _MOST_STEPS)
        self.gain, self.bias = finite("gain", gain), finite("bias", bias)
        self.neurons = GLM(tau_ref, backend=backend)

    def forward(self, values: Tensor) -> Tensor:
        """Draw a spike train for each value.

        Args:
            values: ``(batch, *)``.

        Returns:
            Spikes, ``(steps, batch, *)``.

        Raises:
            MemoryError: If the train would not fit in memory.
        """
        if not torch.compiler.is_compiling():
            size = _BYTES_PER_SPIKE * self.steps * values.numel()
            what = f"A train of {self.steps:,} steps for {values.numel():,} values"
            require_memory(size, values.device, what, "Use fewer steps, or a smaller batch.")
        return self.neurons((self.gain * values + self.bias).expand(self.steps, *values.shape))

    def check_substrate(self, substrate: Substrate) -> None:
        """Accept any substrate. The encoder stands for the input's source, and so stays ideal.

        Args:
            substrate: The substrate that is about to be applied to the model.
        """

    def extra_repr(self) -> str:
        """Return the settings that ``print`` shows."""
        return f"{self.steps}, gain={self.gain}, bias={self.bias}"


class Readout(nn.Module):
    """Decode spikes as the mean potential of output neurons that never fire.

    Its ``synapses`` are a :class:`Reciprocal` layer, so errors go back through B here too.

    Args:
        in_features: The number of input neurons.
        out_features: The number of outputs.
        bias: Whether each output has a learned bias.
        skip: How many of the first steps to leave out of the mean. Input takes a step to cross each
            layer of GLM neurons.
        tau_ref: The refractory time of the input neurons, in steps, which sets the PSP's area.
        psp: The shape that filters the spikes. With None they are averaged as they are.
        learn_tau: Learn the time constant of an alpha or exponential PSP.
        backend: The PSP filter's backend, "numba", "triton" or "torch"; see :class:`PSPFilter`.

    Raises:
        ValueError: If ``skip`` is negative, ``learn_tau`` has no time constant to learn, or the
            backend is unknown.
        MemoryError: If the synapses would not fit in memory.

    Shape:
        - Input: ``(time, batch, in_features)``.
        - Output: ``(batch, out_features)``.

    Example:
        >>> Readout(4, 2)(torch.ones(20, 8, 4)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        skip: int = 0,
        tau_ref: int = 10,
        psp: PSP | None = RectPSP(),
        learn_tau: bool = False,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        self.skip = whole_number("skip", skip, minimum=0)
        self.psp = optional_filter(psp, tau_ref, learn_tau, check_backend(backend))
        inputs = whole_number("in_features", in_features, minimum=0)
        outputs = whole_number("out_features", out_features, minimum=0)
        require_synapses(inputs * outputs, "in_features or out_features")
        self.synapses = Reciprocal(inputs, outputs, bias)

    def forward(
        self, spikes: Tensor | PackedSequence, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Average the output neurons' potentials over time.

        Args:
            spikes: ``(time, batch, in_features)``, or a ``PackedSequence`` of such steps.
            lengths: Each sample's number of steps. The padding after them is left out of its mean.
                By default all steps count, or the lengths of packed spikes.

        Returns:
            The mean potentials, ``(batch, out_features)``.

        Raises:
            ValueError: If a sample has no steps beyond ``skip``, or ``lengths`` does not fit.
        """
        if isinstance(spikes, PackedSequence):
            spikes, lengths = pad_packed_sequence(spikes)
        check_sequence(self, spikes, "(time, batch, in)")
        if len(spikes) <= self.skip:
            raise ValueError(
                f"skip={self.skip} leaves none of the {len(spikes)} steps. Run more, or skip fewer."
            )
        path, real = Path(self.psp, self.synapses), None
        if lengths is not None:
            real = within(spikes, _checked_lengths(lengths, spikes, self.skip))
            spikes = spikes.masked_fill(~real, 0)
        if path.longest_delay:
            u = self._mean(path.transmit(spikes), real)
        else:
            u = self.synapses(self._mean(path.filtered(spikes), real))
        return u if (offsets := offsets_of(self.synapses, u)) is None else u + offsets

    def check_substrate(self, substrate: Substrate) -> None:
        """Refuse a mismatch of PSPs if there is no PSP. That of firing does not concern it.

        Args:
            substrate: The substrate that is about to be applied to the model.

        Raises:
            ValueError: If it has ``psp``, and this read-out has none.
        """
        if self.psp is None:
            substrate.refuse(("psp",), "A Readout without a PSP")

    def extra_repr(self) -> str:
        """Return the settings that ``print`` shows."""
        return f"skip={self.skip}"

    def _mean(self, values: Tensor, real: Tensor | None) -> Tensor:
        if real is None:
            return values[self.skip :].mean(0)
        return (values * real)[self.skip :].sum(0) / real[self.skip :].sum(0)


def _checked_lengths(lengths: Any, spikes: Tensor, skip: int) -> Tensor:
    """Return the samples' lengths as a tensor, after checking them against the spikes."""
    lengths, (steps, batch) = torch.as_tensor(lengths), spikes.shape[:2]
    if lengths.shape != (batch,) or lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError(
            f"lengths needs a whole number for each of the {batch} samples, but has the shape "
            f"{tuple(lengths.shape)} and the type {lengths.dtype}. Time comes first in the spikes."
        )
    if batch and not torch.compiler.is_compiling():
        shortest, longest = map(int, lengths.aminmax())
        if shortest <= skip or longest > steps:
            raise ValueError(
                f"Each length must be above skip={skip} and at most the {steps} steps, but they "
                f"are from {shortest} to {longest}."
            )
    return lengths
