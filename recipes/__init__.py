"""Lightning recipes, studies and the command line of torchsal."""
