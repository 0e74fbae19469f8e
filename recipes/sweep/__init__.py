"""Grids of fits, on this machine or on Slurm."""
