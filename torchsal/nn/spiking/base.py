"""What spiking layers share: synapses and neurons, run over a sequence or step by step."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from torchsal.hardware import Substrate
from torchsal.hardware.substrate import TIMING
from torchsal.nn.layers.base import ReciprocalLayer
from torchsal.nn.spiking.filter import PSPFilter
from torchsal.nn.spiking.glm import GLM, fire_unevenly
from torchsal.nn.spiking.lif import LIF
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.stepping import (
    Recurrence,
    check_sequence,
    check_tuple,
    checked_step,
    step_misses_forward,
)
from torchsal.nn.spiking.transmission import (
    Delays,
    Path,
    announced,
    offsets_of,
    placement_of,
    recurrence_of,
    substrate_of,
)

# The substrate's fields that change how a GLM neuron fires.
_FIRING_MISMATCH = ("tau_ref", "neuron")


class LayerState(NamedTuple):
    """The state of a spiking layer between two steps.

    Attributes:
        recent: The input spikes that still have an effect, the latest first.
        rest: The state of the neurons, as their ``step`` returned it.
    """

    recent: Tensor
    rest: Any


class RecurrentState(NamedTuple):
    """The state of a recurrent spiking layer between two steps.

    Attributes:
        recent: The input spikes that still have an effect, the latest first.
        rest: The state of the neurons, as their ``step`` returned it.
        own: The layer's own spikes that still have an effect, the latest first.
    """

    recent: Tensor
    rest: Any
    own: Tensor


class SpikingLayer(nn.Module):
    """The base of the spiking layers: spikes pass a PSP filter and synapses, and drive neurons.

    Rules see only the synapses, which are ordinary reciprocal layers.

    Args:
        psp: The filter on the input, or None to take the spikes as they are.
        synapses: The linear or convolutional layer that holds W and B.
        neurons: The neurons.
        recurrent: The linear layer from the neurons to themselves, if there is one.
        delays: The learned delays of ``synapses``, if there are any.
    """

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
        """W, the weight of ``synapses``."""
        return self.synapses.weight

    @property
    def feedback(self) -> Tensor:
        """B, the feedback weight of ``synapses``, in the shape of W."""
        return self.synapses.feedback

    @property
    def bias(self) -> Tensor | None:
        """The bias of ``synapses``, or None."""
        return self.synapses.bias

    def potentials(self, spikes: Tensor) -> Tensor:
        """Compute what the neurons receive from the input, without the recurrent part.

        Args:
            spikes: The input, ``(time, batch, in)``.

        Returns:
            A GLM's potential u, or another neuron's input x, ``(time, batch, out)``.

        Raises:
            ValueError: If ``spikes`` is not a sequence with at least one step.
        """
        check_sequence(self, spikes, "(time, batch, in)")
        return self._with_offsets(self._path().transmit(spikes))

    def forward(self, spikes: Tensor | PackedSequence) -> Any:
        """Run the layer over a whole sequence, starting with no state.

        Args:
            spikes: Spikes or currents, ``(time, batch, *)``, or a ``PackedSequence`` of such steps.

        Returns:
            The neurons' spikes, time first. They are packed if the input is.

        Raises:
            ValueError: If ``spikes`` is not a sequence with at least one step.
            TypeError: If the layer is recurrent, and its neuron overrides only ``forward``.
        """
        if isinstance(spikes, PackedSequence):
            return _through_packed(self.forward, spikes)
        u = self.potentials(spikes)
        if (fire := self._uneven_firing()) is not None:
            return fire(u, None)[0]
        if self.recurrent is None:
            return self.neurons(u)
        output = _run_recurrently(self.neurons, u, self._recurrence(u.shape[0], u))
        return announced(self.recurrent, output)

    def log_prob(self, output: Tensor, spikes: Tensor) -> Tensor:
        """Compute ln P(output | input) for each step and neuron; see :meth:`GLM.log_prob`.

        Args:
            output: The spikes whose probability is wanted, in the shape of the layer's output.
            spikes: The input, ``(time, batch, *)``.

        Returns:
            Log-probabilities in nats, in the shape of ``output``.

        Raises:
            TypeError: If the neurons are not :class:`GLM`.
            ValueError: If ``output`` does not fit, or a substrate changes how the neurons fire.
        """
        if not isinstance(self.neurons, GLM):
            name = type(self.neurons).__name__
            raise TypeError(f"A {name}'s spikes have no likelihood. Use neuron=GLM() for log_prob.")
        substrate_of(self.synapses).refuse(_FIRING_MISMATCH, "log_prob")
        u = self.potentials(spikes)
        if self.recurrent is not None and output.shape == u.shape:
            u = u + Path(self.psp, self.recurrent).transmit(output.to(u.dtype))
        return self.neurons.log_prob(output, u)

    def step(self, spikes: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """Advance the layer by one step. Repeated steps equal :meth:`forward` under one seed.

        Args:
            spikes: This step's input, ``(batch, *)``, with no time dimension.
            state: What the last step returned, or None on the first step.

        Returns:
            The neurons' spikes, and the state for the next step.

        Raises:
            TypeError: If ``state`` is not the state of such a layer.
            ValueError: If it belongs to input of another shape.
        """
        size = 2 if self.recurrent is None else 3
        check_tuple(state, size)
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
        if (fire := self._uneven_firing()) is not None:
            output, rest = fire(u[None], rest)
            return output[0], LayerState(recent, rest)
        if self.recurrent is None:
            output, rest = self._step_neurons(u, rest)
            return output, LayerState(recent, rest)
        own = u.new_zeros(0, *u.shape) if earlier[0] is None else earlier[0]
        recurrence = self._recurrence(len(own) + 1, u)
        returned = announced(self.recurrent, recurrence.input_from(own))
        output, rest = self._step_neurons(u + returned, rest)
        return output, RecurrentState(recent, rest, recurrence.remember(output, own))

    def check_substrate(self, substrate: Substrate) -> None:
        """Refuse mismatch that this layer cannot express.

        Mismatch of the synapses and ``offset`` apply to every neuron. Refractory times and the
        neuron model can be replaced only in the built-in GLM.

        Args:
            substrate: The substrate that is about to be applied to the model.

        Raises:
            ValueError: If it has such a field. The message names it.
        """
        neurons, who = self.neurons, f"A layer of {type(self.neurons).__name__} neurons"
        if not (isinstance(neurons, GLM) and neurons.is_built_in):
            # A LIF is already what neuron="lif" asks for.
            lacking = ["tau_ref"] if isinstance(neurons, LIF) else ["tau_ref", "neuron"]
            substrate.refuse(lacking + ["psp"] * (self.psp is None), who, "use neuron=GLM()")
        if self.recurrent is not None:
            fields = TIMING if isinstance(self.neurons, GLM) else ("psp", "delay")
            substrate.refuse(fields, "A recurrent spiking layer")

    def _path(self) -> Path:
        """Return the path from the input to the neurons, after checking the present substrate."""
        for each in self.synapses, self.recurrent:  # Each may have been placed by itself.
            if placement := placement_of(each):
                self.check_substrate(placement.substrate)
        return Path(self.psp, self.synapses, self.delays)

    def _recurrence(self, steps: int, like: Tensor) -> Recurrence:
        """Return the recurrent connections. Only a GLM receives its own spikes through the PSP."""
        assert self.recurrent is not None
        if self.psp is None or not isinstance(self.neurons, GLM):
            return recurrence_of(self.recurrent, None)
        self.psp.require_convolution("A recurrent layer of GLM neurons")
        return recurrence_of(self.recurrent, self.psp.values_for(steps, like))

    def _step_neurons(self, u: Tensor, state: Any) -> tuple[Tensor, Any]:
        spikes, state = checked_step(self.neurons, u, state)
        if type(self.neurons).step not in (GLM.step, LIF.step):  # These watch themselves.
            self.neurons.watch(u[None], spikes[None])
        return spikes, state

    def _with_offsets(self, u: Tensor) -> Tensor:
        offsets = offsets_of(self.synapses, u)
        return u if offsets is None else u + self.neurons.current_for(offsets)

    def _uneven_firing(self) -> Callable[[Tensor, Any], tuple[Tensor, Tensor]] | None:
        """Return how the GLM fires, if a substrate replaces its refractory times or its law."""
        placement = placement_of(self.synapses)
        if (
            isinstance(self.neurons, GLM)
            and placement
            and placement.substrate.has(_FIRING_MISMATCH)
        ):
            return functools.partial(fire_unevenly, self.neurons, placement)
        return None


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


def _through_packed(function: Callable[[Tensor], Tensor], packed: PackedSequence) -> PackedSequence:
    """Apply a function of padded sequences to packed ones. It must not look ahead in time."""
    sorted_only = PackedSequence(packed.data, packed.batch_sizes)
    padded, lengths = pad_packed_sequence(sorted_only)
    return PackedSequence(pack_padded_sequence(function(padded), lengths).data, *packed[1:])
