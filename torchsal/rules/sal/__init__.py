"""Spike-based alignment learning: one estimator, and the three rules that are built on it.

``estimator.py`` turns the spike-timing signal G into a step of B. ``calibrated`` reads a few
numbers off W to choose its conditions, ``local`` sees only a chip's readings, and ``paper.py`` has
the protocol of the paper. ``rule.py`` has the class ``SAL``, which runs either of the first two.
"""

from torchsal.rules.sal.rule import SAL, align

__all__ = ["SAL", "align"]
