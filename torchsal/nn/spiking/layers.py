"""Layers from spikes to spikes."""

import inspect
import warnings
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsal.checks import whole_number
from torchsal.hardware import Substrate
from torchsal.hardware.substrate import TIMING
from torchsal.neuron import PSP, RectPSP
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.layers.stock import Reciprocal, ReciprocalConv2d
from torchsal.nn.spiking.delays import Delays
from torchsal.nn.spiking.filter import PSPFilter, optional_filter
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.lif import LIF
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.on_chip import fire_unevenly
from torchsal.nn.spiking.shapes import check_sequence, check_state, through_packed
from torchsal.nn.spiking.stepping import Recurrence, checked_step, step_misses_forward
from torchsal.nn.spiking.transmission import (
    Path,
    announced,
    offsets_of,
    recurrence_of,
    substrate_of,
)

_OTHER_NEURONS = ("tau_ref", "neuron")


class LayerState(NamedTuple):
    """The recent input spikes, and the state of the neurons."""

    recent: Tensor
    rest: Any


class RecurrentState(NamedTuple):
    """The same, and the layer's own recent spikes."""

    recent: Tensor
    rest: Any
    own: Tensor


class SpikingLayer(nn.Module):
    """Spikes → ``psp`` → ``synapses`` → ``neurons`` → spikes. Rules attach to the synapses."""

    def __init__(
        self,
        psp: PSPFilter | None,
        synapses: ReciprocalLayer,
        neurons: Neuron,
        recurrent: ReciprocalLayer | None = None,
        delays: Delays | None = None,
    ) -> None:
        super().__init__()
        self.psp, self.synapses, self.neurons = psp, synapses, neurons
        self.recurrent, self.delays = recurrent, delays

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
        """A GLM's u, or a LIF's current, for a sequence of input spikes and without recurrence."""
        check_sequence(self, spikes, "(time, batch, in)")
        return self._with_offsets(self._path().transmit(spikes))

    def forward(self, spikes: Tensor | PackedSequence) -> Any:
        if isinstance(spikes, PackedSequence):
            return through_packed(self.forward, spikes)
        u = self.potentials(spikes)
        if self._fires_unevenly():
            return self._fire_unevenly(u, None)[0]
        if self.recurrent is None:
            return self.neurons(u)
        output = _run_recurrently(self.neurons, u, self._recurrence(len(u)))
        return announced(self.recurrent, output)

    def log_prob(self, output: Tensor, spikes: Tensor) -> Tensor:
        """ln P(output | input spikes) of each step and neuron; see :meth:`GLM.log_prob`."""
        if not isinstance(self.neurons, GLM):
            name = type(self.neurons).__name__
            raise TypeError(f"A {name}'s spikes have no likelihood. Use neuron=GLM() for log_prob.")
        substrate_of(self.synapses).refuse(_OTHER_NEURONS, "log_prob")
        u = self.potentials(spikes)
        if self.recurrent is not None and output.shape == u.shape:
            u = u + Path(self.psp, self.recurrent).transmit(output.to(u.dtype))
        return self.neurons.log_prob(output, u)

    def step(self, spikes: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """One step, with no time dimension. Returns the spikes, and the state for the next step."""
        size = 2 if self.recurrent is None else 3
        if state is not None and not (isinstance(state, tuple) and len(state) == size):
            raise TypeError(
                f"Pass the state that the last step returned, not a {type(state).__name__}."
            )
        for part in self.psp, self.neurons:
            if state is None and part is not None and step_misses_forward(part):
                warnings.warn(
                    f"{type(part).__name__} overrides forward but not step, so single steps leave "
                    "out what its forward does. Put the dynamics in step.",
                    stacklevel=2,
                )
        recent, rest, *earlier = state or (None,) * size
        u, recent = self._path().step(spikes, recent)
        u = self._with_offsets(u)
        if self._fires_unevenly():
            output, rest = self._fire_unevenly(u[None], rest)
            return output[0], LayerState(recent, rest)
        if self.recurrent is None:
            output, rest = self._step_neurons(u, rest)
            return output, LayerState(recent, rest)
        own = u.new_zeros(0, *u.shape) if earlier[0] is None else earlier[0]
        recurrence = self._recurrence(len(own) + 1)
        returned = announced(self.recurrent, recurrence.input_from(own))
        output, rest = self._step_neurons(u + returned, rest)
        return output, RecurrentState(recent, rest, recurrence.remember(output, own))

    def check_substrate(self, substrate: Substrate) -> None:
        neurons, who = self.neurons, f"A layer of {type(self.neurons).__name__} neurons"
        if not (isinstance(neurons, GLM) and neurons.is_built_in):
            # A LIF is already what neuron="lif" asks for.
            lacking = ["tau_ref"] if isinstance(neurons, LIF) else ["tau_ref", "neuron"]
            substrate.refuse(lacking + ["psp"] * (self.psp is None), who, "use neuron=GLM()")
        if self.recurrent is not None:
            fields = TIMING if isinstance(self.neurons, GLM) else ("psp", "delay")
            substrate.refuse(fields, "A recurrent spiking layer")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in {"recurrent", "delays"} - set(self._modules):  # pickled without them
            vars(self).setdefault(name, None)

    def _path(self) -> Path:
        for each in self.synapses, self.recurrent:  # Each may have been placed by itself.
            if placement := getattr(each, "placement", None):
                self.check_substrate(placement.substrate)
        return Path(self.psp, self.synapses, self.delays)

    def _recurrence(self, steps: int) -> Recurrence:
        """Return the recurrent connections. Only a GLM receives its own spikes through the PSP."""
        assert self.recurrent is not None
        if self.psp is None or not isinstance(self.neurons, GLM):
            return recurrence_of(self.recurrent, None)
        self.psp.require_convolution("A recurrent layer of GLM neurons")
        return recurrence_of(self.recurrent, self.psp.values_for(steps))

    def _step_neurons(self, u: Tensor, state: Any) -> tuple[Tensor, Any]:
        spikes, state = checked_step(self.neurons, u, state)
        if type(self.neurons).step not in (GLM.step, LIF.step):  # These watch themselves.
            self.neurons.watch(u[None], spikes[None])
        return spikes, state

    def _with_offsets(self, u: Tensor) -> Tensor:
        offsets = offsets_of(self.synapses, u)
        return u if offsets is None else u + self.neurons.current_for(offsets)

    def _fires_unevenly(self) -> bool:
        is_placed = isinstance(self.neurons, GLM) and getattr(self.synapses, "placement", None)
        return bool(is_placed) and self.synapses.substrate.has(_OTHER_NEURONS)

    def _fire_unevenly(self, u: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        assert self.synapses.placement
        assert isinstance(self.neurons, GLM)
        if state is not None:
            check_state(self, state, (2, *u.shape[1:]))
        spikes, state = fire_unevenly(self.synapses.placement, u, state, self.neurons.tau_ref)
        return self.neurons.watch(u, spikes), state


class SpikingLinear(SpikingLayer):
    """Spikes ``(time, batch, in)`` → spikes ``(time, batch, out)``, with errors going through B.

    A :class:`GLM` gets the potential u, and a :class:`LIF` the current x::

        u(t) = b + Σ_{d≥1} κ(d)·[W·S_in(t − d − delay) + V·S(t − d)]
        x(t) = b + W·S_in(t − delay) + V·S(t − 1)

    Args:
        neuron: by default ``GLM(tau_ref, backend=backend)``, with a ``tau_ref`` of 10.
        recurrent: add V, as the layer ``recurrent``. Errors go back in time through its B.
        delays: the longest delay, in steps. Each of W's synapses learns one, in ``delays.steps``.
        psp: κ. By default the rectangle, and for a LIF none.

    >>> SpikingLinear(4, 3, neuron=LIF(), recurrent=True)(torch.ones(20, 8, 4)).shape
    torch.Size([20, 8, 3])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        neuron: Neuron | None = None,
        recurrent: bool = False,
        delays: int = 0,
        tau_ref: int | None = None,
        psp: PSP | None = None,
        learn_tau: bool = False,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        longest = whole_number("delays", delays, minimum=0)
        synapses = Reciprocal(in_features, out_features, bias, device, dtype)
        psp_filter, neurons = _parts(neuron, tau_ref, psp, learn_tau, backend, synapses.weight)
        super().__init__(
            psp_filter,
            synapses,
            neurons,
            Reciprocal(out_features, out_features, False, device, dtype) if recurrent else None,
            Delays(synapses.weight, longest) if longest else None,
        )


class SpikingConv2d(SpikingLayer):
    """Spikes ``(time, batch, in, height, width)`` → spikes ``(time, batch, out, height', width')``.

    Takes the arguments of ``nn.Conv2d``, and by name those of :class:`SpikingLinear`'s neurons.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Any,
        *args: Any,
        neuron: Neuron | None = None,
        tau_ref: int | None = None,
        psp: PSP | None = None,
        learn_tau: bool = False,
        backend: str | None = None,
        **kwargs: Any,
    ) -> None:
        synapses = ReciprocalConv2d(in_channels, out_channels, kernel_size, *args, **kwargs)
        psp_filter, neurons = _parts(neuron, tau_ref, psp, learn_tau, backend, synapses.weight)
        super().__init__(psp_filter, synapses, neurons)

    def potentials(self, spikes: Tensor) -> Tensor:
        check_sequence(self, spikes, "(time, batch, channels, height, width)", least_dims=5)
        return super().potentials(spikes)


def _run_recurrently(neurons: Neuron, u: Tensor, recurrence: Recurrence) -> Tensor:
    """Run neurons that also receive their own spikes.

    A user's ``forward(input)`` needs its whole input in advance, so it cannot do this. The
    ``step`` that was written with it runs in its place.
    """
    is_ours = type(neurons).forward in (Neuron.forward, GLM.forward, LIF.forward)
    if is_ours or "recurrence" in inspect.signature(type(neurons).forward).parameters:
        return neurons(u, recurrence=recurrence)
    if step_misses_forward(neurons):
        raise TypeError(
            f"{type(neurons).__name__} overrides forward, which a recurrent layer cannot use. "
            "Override step instead, or take the argument recurrence and pass it to super().forward."
        )
    return Neuron.forward(neurons, u, recurrence)


def _parts(
    neuron: Any,
    tau_ref: int | None,
    psp: PSP | None,
    learn_tau: bool,
    backend: str | None,
    like: Tensor,
) -> tuple[PSPFilter | None, Neuron]:
    if neuron is None:
        neuron = GLM(10 if tau_ref is None else tau_ref, backend=backend)
    elif not isinstance(neuron, Neuron):
        raise TypeError(
            "neuron must be a torchsal.GLM(), a torchsal.LIF() or an instance of your own subclass "
            f"of torchsal.Neuron, but is {neuron!r}."
        )
    elif backend not in (None, getattr(neuron, "backend", None)):
        raise ValueError("With neuron=, give the backend to that neuron.")
    if isinstance(neuron, GLM):
        if neuron.filters or tau_ref not in (None, neuron.tau_ref):
            raise ValueError("Give tau_ref to the GLM alone, and psp to the layer alone.")
        tau_ref, psp = neuron.tau_ref, RectPSP() if psp is None else psp
    elif psp is None and tau_ref is not None:
        raise ValueError(
            f"The layer sets no refractory time for {type(neuron).__name__} neurons. Leave tau_ref "
            "out, or pass the psp that it sizes."
        )
    psp_filter = optional_filter(psp, 10 if tau_ref is None else tau_ref, learn_tau)
    return psp_filter and psp_filter.to(like), neuron.to(like)
