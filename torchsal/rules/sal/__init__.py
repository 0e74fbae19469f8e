"""Spike-based alignment learning: the paper's protocol, and the calibrated one with its parts."""

from torchsal.rules.sal.calibrated import SAL, align

__all__ = ["SAL", "align"]
