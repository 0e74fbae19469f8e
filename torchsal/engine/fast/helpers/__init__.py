"""What kernels are built from. Nothing here knows of neurons."""
