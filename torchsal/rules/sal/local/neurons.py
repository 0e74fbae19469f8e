"""What ``SAL(neuron=, noise=)`` checks, and the copy of the neuron that a phase simulates."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchsal.checks import in_range
from torchsal.hardware import Substrate
from torchsal.hardware.simulated.own_neuron import Tuning, own_generator, tune
from torchsal.nn.spiking import LIF, Neuron
from torchsal.nn.spiking.stepping import checked_step, step_misses_forward
from torchsal.rules.sal.local.homeostasis import ON_SHARE


class TunedNeuron(NamedTuple):
    """A copy of the user's neuron, and how to run it."""

    neuron: Neuron
    tuning: Tuning

    @property
    def identity(self) -> tuple[str, Tuning]:
        """What tells this neuron from another. The tuning is measured from its seeded spikes."""
        return type(self.neuron).__qualname__, self.tuning


def check_options(
    neuron: Neuron | None, noise: float | None, local: bool | None, backend: str | None
) -> None:
    """Refuse a neuron that SAL cannot simulate, and options that contradict it."""
    if neuron is None:
        if noise is not None:
            raise ValueError(
                "noise is added to the input of a neuron of your own. Pass neuron= too, or leave "
                "noise out: SAL's built-in neuron has its own."
            )
        return
    if not isinstance(neuron, Neuron):
        raise TypeError(
            f"neuron must be an instance of a subclass of torchsal.Neuron, but is {neuron!r}."
        )
    if noise is not None:
        in_range("noise", noise, 0)
    if local is False:
        raise ValueError(
            "SAL cannot honour local=False with neuron=: the calibrated rule knows only the "
            "built-in neuron. Leave local out."
        )
    if backend == "numba":
        raise ValueError("SAL steps a neuron= in torch, not with backend='numba'. Leave it out.")
    if step_misses_forward(neuron):
        raise TypeError(
            f"{type(neuron).__name__} overrides forward but not step, and SAL runs a neuron one "
            "step at a time. Put the dynamics in step."
        )
    _check_step(_private_copy(neuron))


def check_substrate(neuron: Neuron, substrate: Substrate) -> None:
    """Refuse the fields that describe a neuron. A LIF is already what neuron="lif" asks for."""
    fields = ("tau_ref",) if isinstance(neuron, LIF) else ("tau_ref", "neuron")
    substrate.refuse(fields, f"SAL(neuron={type(neuron).__name__}())", "do not pass neuron=")


def tuned(neuron: Neuron, tau_ref: int | None, noise: float | None) -> TunedNeuron:
    """Copy the neuron as it is now, and measure it. See ``tune`` for the arguments."""
    own = _private_copy(neuron)
    return TunedNeuron(own, tune(own, ON_SHARE, tau_ref, noise))


def _private_copy(neuron: Neuron) -> Neuron:
    own = copy.deepcopy(neuron).to("cpu", torch.float32)
    for part in own.modules():
        if isinstance(part, Neuron):  # The rule silences and saturates its neurons on purpose.
            part.stop_watching()
    return own


def _check_step(neuron: Neuron) -> None:
    """Step a population of one neuron, which values for each of several neurons do not fit."""
    try:
        with own_generator(0):
            given = torch.zeros(1, 1, dtype=torch.float32, device="cpu")
            checked_step(neuron, given.clone(), checked_step(neuron, given.clone(), None)[1])
    except (RuntimeError, TypeError, ValueError) as error:
        values = [*neuron.named_parameters(), *neuron.named_buffers(), *vars(neuron).items()]
        names = [name for name, x in values if isinstance(x, Tensor) and x.numel() > 1]
        if not names:
            raise
        raise ValueError(
            f"{type(neuron).__name__} has a value for each neuron in {', '.join(names)}. SAL "
            "simulates a layer's inputs and outputs in tiles of other sizes, so pass a neuron= "
            "whose parameters all neurons share, such as their means."
        ) from error
