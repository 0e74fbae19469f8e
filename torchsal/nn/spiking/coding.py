"""From values to spikes, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torchsal.checks import finite, whole_number
from torchsal.hardware import Substrate
from torchsal.neuron import PSP, RectPSP
from torchsal.nn.layers.stock import Reciprocal
from torchsal.nn.spiking.filter import optional_filter
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.shapes import check_lengths, check_sequence
from torchsal.nn.spiking.transmission import Path, offsets_of


class SpikeEncoder(nn.Module):
    """Values ``(batch, *)`` → spikes ``(steps, batch, *)``, from neurons held at u = gain·x + bias.

    Each is then on for the share σ(u) of the time.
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
        self.steps = whole_number("steps", steps, minimum=1)
        self.gain, self.bias = finite("gain", gain), finite("bias", bias)
        self.neurons = GLM(tau_ref, backend=backend)

    def forward(self, values: Tensor) -> Tensor:
        return self.neurons((self.gain * values + self.bias).expand(self.steps, *values.shape))

    def check_substrate(self, substrate: Substrate) -> None:
        """The encoder stands for the source of the input, and so stays ideal."""

    def extra_repr(self) -> str:
        return f"{self.steps}, gain={self.gain}, bias={self.bias}"


class Readout(nn.Module):
    """Spikes ``(time, batch, in)`` → the mean potential of output neurons, ``(batch, out)``.

    Errors go through B here too.

    Args:
        skip: first steps to leave out of the mean. Input takes a step to cross each layer.
        psp: None takes the spikes as they are.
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
    ) -> None:
        super().__init__()
        self.skip = whole_number("skip", skip, minimum=0)
        self.psp = optional_filter(psp, tau_ref, learn_tau)
        self.synapses = Reciprocal(in_features, out_features, bias)

    def forward(
        self, spikes: Tensor | PackedSequence, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """With ``lengths``, or packed spikes, each sample's mean leaves out its padding."""
        if isinstance(spikes, PackedSequence):
            spikes, lengths = pad_packed_sequence(spikes)
        check_sequence(self, spikes, "(time, batch, in)")
        if len(spikes) <= self.skip:
            raise ValueError(
                f"skip={self.skip} leaves none of the {len(spikes)} steps. Run more, or skip fewer."
            )
        path, real = Path(self.psp, self.synapses), None
        if lengths is not None:
            real = torch.arange(len(spikes), device=spikes.device)[:, None]
            real = real < check_lengths(lengths, spikes, self.skip)
            real = real.view(*real.shape, *[1] * (spikes.ndim - 2))
            spikes = spikes.masked_fill(~real, 0)
        if path.longest_delay:
            u = self._mean(path.transmit(spikes), real)
        else:
            u = self.synapses(self._mean(path.filtered(spikes), real))
        return u if (offsets := offsets_of(self.synapses, u)) is None else u + offsets

    def check_substrate(self, substrate: Substrate) -> None:
        """Its neurons never fire, and it honours all else."""
        if self.psp is None:
            substrate.refuse(("psp",), "A Readout without a PSP")

    def extra_repr(self) -> str:
        return f"skip={self.skip}"

    def _mean(self, values: Tensor, real: Tensor | None) -> Tensor:
        if real is None:
            return values[self.skip :].mean(0)
        return (values * real)[self.skip :].sum(0) / real[self.skip :].sum(0)
