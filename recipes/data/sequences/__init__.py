"""Labelled sequences of unequal length: recorded speech, and events."""

from .events import Events
from .speech import Speech

__all__ = ["Events", "Speech"]
