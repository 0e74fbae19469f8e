"""How SAL() finds its operating point, step size and budget."""
