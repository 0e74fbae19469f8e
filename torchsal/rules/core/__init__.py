"""What every rule builds on: the base class, the optimizer hook, claims, ranks, saved state."""
