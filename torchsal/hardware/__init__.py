"""How real neurons and synapses differ from ideal ones, and the chips that rules learn on.

A :class:`Substrate` states the imperfections. ``placement.py`` draws them for one weight, and
``network.py`` applies those draws to a network of the engine. A rule sees none of that, but only
the ``Chip`` of ``chip.py``. Behind it stands the simulator (``simulated.py``), with the built-in
neuron or a user's (``stepping.py``, ``tuning.py``), or a user's :class:`Device`.
"""

from torchsal.hardware import network as network  # This registers Substrate.mismatch_of.
from torchsal.hardware.device import Device, Readings
from torchsal.hardware.substrate import PRESETS, Substrate

__all__ = ["PRESETS", "Device", "Readings", "Substrate"]
