"""The one neuron: its firing law, its PSPs and windows, and the substrate that it runs on."""

from torchsal.neuron.firing import check_tau_ref
from torchsal.neuron.presets import PRESETS
from torchsal.neuron.psps import PSP, AlphaPSP, ExpPSP, RectPSP, check_psp
from torchsal.neuron.shape import values_of
from torchsal.neuron.substrate import Substrate
from torchsal.neuron.windows import ExpWindow, TriangularWindow, Window, check_window

__all__ = [
    "PRESETS",
    "PSP",
    "AlphaPSP",
    "ExpPSP",
    "ExpWindow",
    "RectPSP",
    "Substrate",
    "TriangularWindow",
    "Window",
    "check_psp",
    "check_tau_ref",
    "check_window",
    "values_of",
]
