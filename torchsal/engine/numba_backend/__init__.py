"""The tuned CPU backend: event-driven, vectorised and threaded."""

from torchsal.engine.numba_backend.driver import correlate, run

__all__ = ["correlate", "run"]
