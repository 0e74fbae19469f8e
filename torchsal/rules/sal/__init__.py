"""Spike-based alignment learning.

How a phase updates a B, in the order in which to read it:

1. ``rule.py`` has the class ``SAL``. After each step of the optimizer, it asks ``schedule.py``
   which layers have a phase, and with which ``Goal``. ``time_budget.py`` may add to that.
2. ``phase.py`` has the loop, ``Phase.run``: measure the spike-timing signal G, which is
   proportional to the gap W − B, and change B by it, until each layer is at its goal.
3. ``calibrated.py`` makes that measurement. It chooses a gain and biases, runs the neurons twice,
   and says how G converts to the gap. It reads W only through ``weight_probe.py``.
4. ``estimator.py`` tells from the two runs how much of that gap is real, which B then closes.
5. ``layers.py`` connects these: it puts layers on simulated chips, and runs the loop on each.
   ``jobs.py`` has what it takes and returns, and ``collector.py`` reads the results back.

Their passes over the synapses are in ``engine/synapses``, where a GPU has kernels for them.

On a chip that allows no look at W, the calibrator of ``local/`` takes the place of step 3. It
corrects the readings by ``sensors.py``, and ``own_neuron.py`` prepares a user's neuron for it.
``response.py`` has the theory of G, and ``constants.py`` the numbers that were tuned. With
``follow=True``, B also takes the optimizer's steps, in ``following.py``. ``paper.py`` and
``online.py`` have the paper's protocols.
"""

from torchsal.rules.sal.rule import SAL, align

__all__ = ["SAL", "align"]
