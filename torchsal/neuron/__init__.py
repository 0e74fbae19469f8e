"""The stochastic neuron's firing law, its postsynaptic potentials, and spike-timing windows."""

from torchsal import moves
from torchsal.neuron.firing import check_tau_ref
from torchsal.neuron.psps import PSP, AlphaPSP, ExpPSP, RectPSP, check_psp
from torchsal.neuron.shape import values_of
from torchsal.neuron.windows import ExpWindow, TriangularWindow, Window, check_window

__all__ = [
    "PSP",
    "AlphaPSP",
    "ExpPSP",
    "ExpWindow",
    "RectPSP",
    "TriangularWindow",
    "Window",
    "check_psp",
    "check_tau_ref",
    "check_window",
    "values_of",
]

__getattr__ = moves.attribute_finder(__name__)
