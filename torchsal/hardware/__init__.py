"""How real neurons and synapses differ from ideal ones, and the chips that rules learn on.

A :class:`Substrate` states the imperfections. ``mismatch.py`` draws them from its seed, and
``placement.py`` holds the draws of one weight. ``wiring.py`` arranges those for a network of the
engine, which ``network.py`` then realises and senses. Rules see only a chip: a simulated one from
``simulated``, or the user's :class:`Device`.
"""

from torchsal.hardware import wiring as wiring  # This registers Substrate.mismatch_of.
from torchsal.hardware.device import Device, Readings
from torchsal.hardware.presets import PRESETS
from torchsal.hardware.substrate import Substrate

__all__ = ["PRESETS", "Device", "Readings", "Substrate"]
