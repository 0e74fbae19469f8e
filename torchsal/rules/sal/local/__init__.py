"""The local rule's calibrator, which finds all that it needs from a chip's rates and readings.

``bench.py`` runs the chip and adapts its neurons' biases. ``calibration.py`` has the measurements
that come before B can learn, and ``calibrator.py`` keeps their results true from then on. For a B
that follows on an uneven chip, the filter of ``factors.py`` takes the estimator's place.
``device.py`` runs all this on a user's hardware.
"""
