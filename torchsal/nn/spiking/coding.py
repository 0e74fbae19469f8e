"""From values to spikes, and back."""

from torch import Tensor, nn

from torchsal.checks import finite, whole_number
from torchsal.neuron import PSP, RectPSP, Substrate
from torchsal.nn.layers.stock import Reciprocal
from torchsal.nn.spiking.filter import PSPFilter
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.shapes import check_sequence
from torchsal.nn.spiking.transmission import has_own_timing, transmit, with_offsets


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
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        skip: int = 0,
        tau_ref: int = 10,
        psp: PSP = RectPSP(),
        learn_tau: bool = False,
    ) -> None:
        super().__init__()
        self.skip = whole_number("skip", skip, minimum=0)
        self.psp = PSPFilter(psp, tau_ref, learn_tau=learn_tau)
        self.synapses = Reciprocal(in_features, out_features, bias)

    def forward(self, spikes: Tensor) -> Tensor:
        check_sequence(self, spikes, "(time, batch, in)")
        if len(spikes) <= self.skip:
            raise ValueError(
                f"skip={self.skip} leaves none of the {len(spikes)} steps. Run more, or skip fewer."
            )
        if has_own_timing(self.synapses):
            return transmit(self.psp, self.synapses, spikes)[self.skip :].mean(0)
        return with_offsets(self.synapses, self.synapses(self.psp(spikes)[self.skip :].mean(0)))

    def check_substrate(self, substrate: Substrate) -> None:
        """Its neurons never fire, and it honours all else."""

    def extra_repr(self) -> str:
        return f"skip={self.skip}"
