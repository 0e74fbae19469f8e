"""Spike-based alignment learning. Read it in this order:

- ``rule.py`` has the class ``SAL``. After each step of the optimizer, it asks
- ``schedule.py`` which layers have a phase, and how long. ``time_budget.py`` may add to that.
- ``layers.py`` puts those layers on a chip, and ``phase.py`` runs the loop on it: measure the
  spike-timing signal G, estimate the gap between W and B, and update B.
- ``estimator.py`` has the formulas of that loop, and ``constants.py`` all numbers that were tuned.

The calibrated rule reads W only through ``weight_probe.py``. With ``follow=True``, B also takes the
optimizer's steps, in ``following.py``. ``paper.py`` and ``online.py`` have the paper's protocols.
"""

from torchsal.rules.sal.rule import SAL, align

__all__ = ["SAL", "align"]
