"""Spike simulation on plain tensors.

Each folder but ``kernels`` and ``gpu`` is one *job*, that is, one kind of simulation::

    populations    populations that fire from their own noise: ``simulate``, and so SAL
    synapses       the passes over SAL's tiles before and after their simulation
    sequences      the spiking layers, forward and backward
    layered        many copies of a layered network: Boltzmann machines
    sampling       one recurrent population, whose joint states are counted
    circuit        a cortical microcircuit with its plasticity
    stimulation    the driven populations of RDD and STDWI

A job's ``__init__`` says what it takes and returns. Beside that lie ``reference``, the readable
definition in torch, and ``cpu``, the same job in numba kernels. Some jobs also have ``gpu``, in
Triton. ``backend.py`` chooses one.
"""

from torchsal.engine.populations import correlate, simulate
from torchsal.engine.populations.network import Activity, Network
from torchsal.engine.populations.network import Pair as Pair
from torchsal.engine.populations.network import Timing as Timing

__all__ = ["Activity", "Network", "correlate", "simulate"]
