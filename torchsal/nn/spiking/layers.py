"""Layers from spikes to spikes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsal.neuron import PSP, RectPSP, Substrate
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.stock import Reciprocal, ReciprocalConv2d
from torchsal.nn.spiking.filter import PSPFilter, as_float
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.on_chip import fire_unevenly
from torchsal.nn.spiking.shapes import check_sequence, check_state
from torchsal.nn.spiking.transmission import has_own_timing, reach, transmit, with_offsets

_OTHER_NEURONS = ("tau_ref", "neuron")


class LayerState(NamedTuple):
    recent: Tensor
    rest: Tensor


class SpikingLayer(nn.Module):
    """Spikes → ``psp`` → ``synapses`` → ``neurons`` → spikes. Rules attach to the synapses."""

    def __init__(self, psp: PSPFilter, synapses: ReciprocalLayer, neurons: GLM) -> None:
        super().__init__()
        self.psp, self.synapses, self.neurons = psp, synapses, neurons

    @property
    def weight(self) -> Tensor:
        return self.synapses.weight

    @property
    def feedback(self) -> Tensor:
        return self.synapses.feedback

    @property
    def bias(self) -> Tensor | None:
        return self.synapses.bias

    def potentials(self, spikes: Tensor) -> Tensor:
        """The neurons' u for a sequence of input spikes."""
        check_sequence(self, spikes, "(time, batch, in)")
        return transmit(self.psp, self.synapses, spikes)

    def forward(self, spikes: Tensor) -> Tensor:
        u, placement = self.potentials(spikes), self.synapses.placement
        if placement and placement.substrate.has(_OTHER_NEURONS):
            return fire_unevenly(placement, u, None, self.neurons.tau_ref)[0]
        return self.neurons(u)

    def log_prob(self, output: Tensor, spikes: Tensor) -> Tensor:
        """ln P(output | input spikes) of each step and neuron; see :meth:`GLM.log_prob`."""
        self.synapses.substrate.refuse(_OTHER_NEURONS, "log_prob")
        return self.neurons.log_prob(output, self.potentials(spikes))

    def step(self, spikes: Tensor, state: LayerState | None = None) -> tuple[Tensor, LayerState]:
        """One step, with no time dimension. Returns the spikes, and the state for the next step."""
        if state is not None and not (isinstance(state, tuple) and len(state) == 2):
            raise TypeError(
                f"Pass the state that the last step returned, not a {type(state).__name__}."
            )
        recent, rest = state or (None, None)
        u, recent = self._step_synapses(spikes, recent)
        placement = self.synapses.placement
        if placement and placement.substrate.has(_OTHER_NEURONS):
            if rest is not None:
                check_state(self, rest, (2, *u.shape))
            output, rest = fire_unevenly(placement, u[None], rest, self.neurons.tau_ref)
            return output[0], LayerState(recent, rest)
        output, rest = self.neurons.step(u, rest)
        return output, LayerState(recent, rest)

    def check_substrate(self, substrate: Substrate) -> None:
        """A whole layer honours every field."""

    def _step_synapses(self, spikes: Tensor, recent: Tensor | None) -> tuple[Tensor, Tensor]:
        if not has_own_timing(self.synapses):
            filtered, recent = self.psp.step(spikes, recent)
            return with_offsets(self.synapses, self.synapses(filtered)), recent
        latest = as_float(spikes)[None]
        if recent is not None:
            check_state(self, recent, (len(recent), *spikes.shape))
            latest = torch.cat([latest, recent])
        return self.potentials(latest.flip(0))[-1], latest[: reach(self.psp, self.synapses)]


class SpikingLinear(SpikingLayer):
    """Spikes ``(time, batch, in)`` → spikes ``(time, batch, out)``, with errors going through B::

        u(t) = b + W · Σ_{d≥1} κ(d)·S(t − d)

    >>> import torch
    >>> SpikingLinear(4, 3)(torch.ones(20, 8, 4)).shape
    torch.Size([20, 8, 3])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        tau_ref: int = 10,
        psp: PSP = RectPSP(),
        learn_tau: bool = False,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(
            PSPFilter(psp, tau_ref, learn_tau=learn_tau).to(device, dtype),
            Reciprocal(in_features, out_features, bias, device, dtype),
            GLM(tau_ref, backend=backend),
        )


class SpikingConv2d(SpikingLayer):
    """Spikes ``(time, batch, in, height, width)`` → spikes ``(time, batch, out, height', width')``.

    Takes the arguments of ``nn.Conv2d``, and those of :class:`SpikingLinear` by name.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Any,
        *args: Any,
        tau_ref: int = 10,
        psp: PSP = RectPSP(),
        learn_tau: bool = False,
        backend: str | None = None,
        **kwargs: Any,
    ) -> None:
        synapses = ReciprocalConv2d(in_channels, out_channels, kernel_size, *args, **kwargs)
        psp_filter = PSPFilter(psp, tau_ref, learn_tau=learn_tau).to(synapses.weight)
        super().__init__(psp_filter, synapses, GLM(tau_ref, backend=backend))

    def potentials(self, spikes: Tensor) -> Tensor:
        check_sequence(self, spikes, "(time, batch, channels, height, width)", least_dims=5)
        return transmit(self.psp, self.synapses, spikes)
