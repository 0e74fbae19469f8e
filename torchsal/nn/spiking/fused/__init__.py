"""Whole sequences as single nodes of the autograd graph, on the numba backend."""
