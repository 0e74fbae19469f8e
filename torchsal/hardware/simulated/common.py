"""What every simulated chip is given: the layers that it stands for, and how to simulate them."""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchsal.checks import positive, whole_number
from torchsal.engine.backend import backend_name, check_backend
from torchsal.hardware.placement import Layout, Placement
from torchsal.neuron import PSP, Window, check_psp, check_window

#: The bias of a place in a tile that holds no neuron. It never fires.
SILENT = -50.0
# A rule needs thousands of spikes from each neuron, so with longer times a phase would take days.
_LONGEST_TIME = 10**4
# The torch backend pays for each step in turn, so it runs many short replicas at once.
_TORCH_RUN_REFRACTORY_TIMES = 16
_TORCH_MOST_REPLICAS, _TORCH_MOST_COPIES = 256, 2**14


class Layer(Protocol):
    """What a simulated chip reads of a reciprocal layer."""

    feedback: Tensor
    placement: Placement | None

    @property
    def layout(self) -> Layout: ...

    def present_weight(self) -> Tensor: ...

    def effective_weight(self) -> Tensor: ...

    def missing_synapses(self) -> Tensor | None: ...


class SimulationSettings(NamedTuple):
    """The neurons that a rule asks for, its spike-timing window, and the engine's backend."""

    tau_ref: int
    psp: PSP
    window: Window
    backend: str | None

    @classmethod
    def checked(cls, tau_ref: int, psp: PSP, window: Window, backend: str | None = None) -> Self:
        """Build the settings from a user's arguments, or say what is wrong with them."""
        shapes = check_psp(psp), check_window(window)
        for shape, field in (psp, "tau_syn"), (window, "tau"), (window, "width"):
            if isinstance(time := getattr(shape, field, None), int | float) and time > 0:
                positive(f"A rule's {type(shape).__name__}.{field}", time, _LONGEST_TIME)
        tau_ref = whole_number("tau_ref", tau_ref, 2, _LONGEST_TIME)
        return cls(tau_ref, *shapes, check_backend(backend))

    def replicas(self, steps: int, tiles: int, device: torch.device) -> int:
        """Return among how many replicas to share the ``steps`` of each tile."""
        if backend_name(self.backend, device) != "torch":
            return 1
        most = min(_TORCH_MOST_REPLICAS, _TORCH_MOST_COPIES // tiles)
        return max(min(steps // (_TORCH_RUN_REFRACTORY_TIMES * self.tau_ref), most), 1)
