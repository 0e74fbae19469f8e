"""Spike simulation on plain tensors."""

from torchsal.engine.jobs.populations import Activity, Network
from torchsal.engine.simulation import correlate, simulate

__all__ = ["Activity", "Network", "correlate", "simulate"]
