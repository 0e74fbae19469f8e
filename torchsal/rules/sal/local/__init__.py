"""The local rule, which finds all that it needs from a chip's rates and sensor readings.

``calibration.py`` measures the chip once, on the test bench of ``bench.py``, and ``learner.py``
then updates B. ``layers.py`` runs the two on a simulated layer, and ``device.py`` on a device.
For a B that follows on an uneven chip, ``factor_learner.py`` updates B by ``factors.py``'s filter.
"""
