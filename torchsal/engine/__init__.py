"""Spike simulation on plain tensors."""

from torchsal.engine.network import Activity, Network
from torchsal.engine.simulation import correlate, simulate

__all__ = ["Activity", "Network", "correlate", "simulate"]
