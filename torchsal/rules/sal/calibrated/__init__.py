"""Calibrated SAL, which takes its gain, biases and schedule from W through ``WeightProbe``."""

from torchsal import moves

__getattr__ = moves.attribute_finder(__name__)
