"""The base class of all spiking neurons."""

import warnings
from typing import Any

from torch import Tensor

from torchsal.hardware import Substrate
from torchsal.nn.spiking.activity import ActivityMonitor
from torchsal.nn.spiking.shapes import as_float, check_sequence
from torchsal.nn.spiking.stepping import Recurrence, checked_step, overrides, run_steps


class Neuron(ActivityMonitor):
    """The base class of spiking neurons, an ``nn.Module``. A subclass implements :meth:`step`.

    It then inherits :meth:`forward` over whole sequences, and works as the ``neuron`` of
    :class:`SpikingLinear` and :class:`SpikingConv2d`. One module stands for all the neurons of a
    layer. It keeps no state between calls: ``step`` takes the state and returns the next one.

    Shape:
        - Input: ``(time, batch, *)``.
        - Output: spikes of the same shape.

    Example:
        >>> import torch
        >>> from torchsal import spike
        >>> class IntegrateAndFire(Neuron):
        ...     def step(self, input, state=None):
        ...         v = input if state is None else state + input
        ...         spikes = spike(v - 1)
        ...         return spikes, v * (1 - spikes.detach())
        >>> IntegrateAndFire()(torch.full((6, 1), 0.4)).flatten().tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """

    def step(self, input: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """Advance the neurons by one step.

        Args:
            input: What each neuron receives on this step, ``(batch, *)``.
            state: What the last step returned, or None on the first step.

        Returns:
            The spikes, in the shape of ``input``, and the state for the next step. The state may
            be anything: a tensor, a tuple, a dict or None.

        Raises:
            NotImplementedError: Unless a subclass overrides it.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must implement step(input, state=None) -> (spikes, state)."
        )

    def forward(self, input: Tensor, recurrence: Recurrence | None = None) -> Tensor:
        """Run :meth:`step` over a sequence, starting from the state None.

        Args:
            input: ``(time, batch, *)``, with at least one step.
            recurrence: The connections among these neurons. A recurrent layer passes them.

        Returns:
            Spikes in the shape of ``input``.

        Raises:
            ValueError: If ``input`` has no steps.
            TypeError: If ``step`` does not return spikes of its input's shape and a state.
        """
        check_sequence(self, input, "(time, batch, *)", least_dims=1)
        input = as_float(input)
        spikes = run_steps(lambda x, state: checked_step(self, x, state), input, recurrence)
        return self.watch(input, spikes)

    def current_for(self, potential: Tensor) -> Tensor:
        """Convert a substrate's ``offset`` into the steady input that a layer adds for it.

        Args:
            potential: By how much each neuron's resting potential is to be shifted.

        Returns:
            The input that does so, in the same shape. By default it is the offset itself.
        """
        return potential

    def check_substrate(self, substrate: Substrate) -> None:
        """Refuse mismatch that neurons outside a spiking layer would ignore.

        Args:
            substrate: The substrate that is about to be applied to the model.

        Raises:
            ValueError: If it has mismatch that only a spiking layer can apply.
        """
        who = f"A {type(self).__name__} by itself"
        substrate.refuse(("offset", "tau_ref", "neuron"), who, "use SpikingLinear")
        for part in self.children():
            if callable(check := getattr(part, "check_substrate", None)):
                check(substrate)

    def _run_own_step(self, base: type, input: Tensor, recurrence: Recurrence | None) -> Tensor:
        """Run the step of a subclass, in place of the kernel of the built-in neuron ``base``."""
        if overrides(self, base, "forward"):
            warnings.warn(
                f"{type(self).__name__} overrides both forward and step. {base.__name__}.forward "
                "runs that step, so a change that both make is applied twice. Override step alone, "
                "or call torchsal.Neuron.forward(self, input) if this is what you want.",
                stacklevel=3,
            )
        return Neuron.forward(self, input, recurrence)
