"""Layers that hold W and B, and their autograd functions."""

from torchsal import moves

__getattr__ = moves.attribute_finder(__name__)
