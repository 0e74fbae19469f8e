"""Layers that hold W and B."""
