"""Run folders, their configs and curves, and their copy on W&B."""

from .folder import Run

__all__ = ["Run"]
