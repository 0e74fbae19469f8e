"""The ``torchsal`` command, and the arguments of its tools."""

from .dispatch import main

__all__ = ["main"]
