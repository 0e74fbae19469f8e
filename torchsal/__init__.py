"""Learning without weight transport, in PyTorch."""
