"""The fully connected and the convolutional spiking layer."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsal.checks import whole_number
from torchsal.engine.memory import require_synapses
from torchsal.neuron import PSP, RectPSP
from torchsal.nn.layers.linear import Reciprocal, ReciprocalConv2d
from torchsal.nn.spiking.base import LayerState as LayerState
from torchsal.nn.spiking.base import RecurrentState as RecurrentState
from torchsal.nn.spiking.base import SpikingLayer as SpikingLayer
from torchsal.nn.spiking.filter import PSPFilter, optional_filter
from torchsal.nn.spiking.glm import GLM
from torchsal.nn.spiking.lif import LIF
from torchsal.nn.spiking.neuron import Neuron
from torchsal.nn.spiking.stepping import (
    check_sequence,
)
from torchsal.nn.spiking.transmission import (
    LONGEST_DELAY,
    Delays,
)


class SpikingLinear(SpikingLayer):
    """A fully connected layer of spiking neurons, whose errors go back through B.

    A :class:`GLM` gets the potential u, and any other neuron the input x::

        u(t) = b + Σ_{d≥1} κ(d)·[W·S_in(t − d − delay) + V·S(t − d)]
        x(t) = b + W·S_in(t − delay) + V·S(t − 1)

    Args:
        in_features: The number of inputs.
        out_features: The number of neurons.
        bias: Whether each neuron has a learned bias b.
        neuron: Any :class:`Neuron`. By default it is ``GLM(tau_ref, backend=backend)``.
        recurrent: Add V, as the layer ``recurrent``. Errors go back in time through its B.
        delays: The longest delay, in steps. Each of W's synapses learns one, in ``delays.steps``.
            With 0 there are no delays, and the most is 100,000.
        tau_ref: The refractory time of the default neuron, in steps, which also sets the PSP's
            area. By default it is that of a given GLM, or else 10.
        psp: The shape κ that filters the input. By default a GLM gets the rectangle, and any other
            neuron no filter.
        learn_tau: Learn the time constant of an alpha or exponential ``psp``.
        backend: The default neuron's backend, "numba", "triton" or "torch"; see :class:`GLM`. Give
            a ``neuron`` its backend directly. The PSP filter follows the neuron's.
        device: The device of the parameters. The neuron is moved there too.
        dtype: Their floating-point type.

    Raises:
        TypeError: If ``neuron`` is not a :class:`Neuron`.
        ValueError: If a setting contradicts the neuron's own, or would have no effect.
        MemoryError: If the synapses, or their delays, would not fit in memory.

    Shape:
        - Input: ``(time, batch, in_features)``.
        - Output: spikes, ``(time, batch, out_features)``.

    Example:
        >>> import torch
        >>> from torchsal import LIF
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
        longest = whole_number("delays", delays, 0, LONGEST_DELAY)
        inputs = whole_number("in_features", in_features, minimum=0)
        outputs = whole_number("out_features", out_features, minimum=0)
        count = outputs * (inputs + outputs * bool(recurrent))
        require_synapses(count, "in_features or out_features", device, dtype)
        # Each possible delay has its own share of W and of B.
        require_synapses(longest * inputs * outputs, "delays", device, dtype)
        synapses = Reciprocal(inputs, outputs, bias, device, dtype)
        psp_filter, neurons = _filter_and_neurons(
            neuron, tau_ref, psp, learn_tau, backend, synapses.weight
        )
        loop = Reciprocal(outputs, outputs, False, device, dtype) if recurrent else None
        learned_delays = Delays(synapses.weight, longest) if longest else None
        super().__init__(psp_filter, synapses, neurons, loop, learned_delays)


class SpikingConv2d(SpikingLayer):
    """A convolutional layer of spiking neurons, whose errors go back through B.

    It is :class:`SpikingLinear` with a convolution for W, and without recurrence or delays.

    Args:
        in_channels: The number of input channels.
        out_channels: The number of output channels.
        kernel_size: The kernel's height and width, or one number for both.
        *args: Further arguments of ``nn.Conv2d``, from ``stride`` on.
        neuron: Any :class:`Neuron`. By default it is ``GLM(tau_ref, backend=backend)``.
        tau_ref: The refractory time of the default neuron, in steps, which also sets the PSP's
            area. By default it is that of a given GLM, or else 10.
        psp: The shape κ that filters the input. By default a GLM gets the rectangle, and any other
            neuron no filter.
        learn_tau: Learn the time constant of an alpha or exponential ``psp``.
        backend: The default neuron's backend, "numba", "triton" or "torch"; see :class:`GLM`. Give
            a ``neuron`` its backend directly. The PSP filter follows the neuron's.
        **kwargs: Further arguments of ``nn.Conv2d`` by name, such as ``padding``.

    Raises:
        TypeError: If ``neuron`` is not a :class:`Neuron`.
        ValueError: If a setting contradicts the neuron's own, or would have no effect.
        MemoryError: If the synapses would not fit in memory.

    Shape:
        - Input: ``(time, batch, in_channels, height, width)``.
        - Output: spikes, ``(time, batch, out_channels, height', width')``.

    Example:
        >>> import torch
        >>> from torchsal import LIF
        >>> SpikingConv2d(2, 3, 3, neuron=LIF())(torch.ones(5, 1, 2, 8, 8)).shape
        torch.Size([5, 1, 3, 6, 6])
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
        inputs = whole_number("in_channels", in_channels, minimum=0)
        outputs = whole_number("out_channels", out_channels, minimum=0)
        groups = whole_number("groups", args[3] if len(args) > 3 else kwargs.get("groups", 1), 1)
        area = math.prod(np.broadcast_to(kernel_size, 2).tolist())
        options = "in_channels, out_channels or kernel_size"
        require_synapses(
            outputs * inputs // groups * area, options, kwargs.get("device"), kwargs.get("dtype")
        )
        synapses = ReciprocalConv2d(inputs, outputs, kernel_size, *args, **kwargs)
        psp_filter, neurons = _filter_and_neurons(
            neuron, tau_ref, psp, learn_tau, backend, synapses.weight
        )
        super().__init__(psp_filter, synapses, neurons)

    def potentials(self, spikes: Tensor) -> Tensor:
        """Compute what the neurons receive from the input.

        Args:
            spikes: The input, ``(time, batch, in_channels, height, width)``.

        Returns:
            A GLM's potential u, or another neuron's input x, in the shape of the layer's output.

        Raises:
            ValueError: If ``spikes`` has fewer dimensions, or no steps.
        """
        check_sequence(self, spikes, "(time, batch, channels, height, width)", least_dims=5)
        return super().potentials(spikes)


def _filter_and_neurons(
    neuron: Any,
    tau_ref: int | None,
    psp: PSP | None,
    learn_tau: bool,
    backend: str | None,
    like: Tensor,
) -> tuple[PSPFilter | None, Neuron]:
    """Build a layer's filter and neurons like its weight, and refuse settings without effect."""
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
    backend = neuron.backend if isinstance(neuron, GLM | LIF) else None
    psp_filter = optional_filter(psp, 10 if tau_ref is None else tau_ref, learn_tau, backend)
    return psp_filter and psp_filter.to(like), neuron.to(like)
