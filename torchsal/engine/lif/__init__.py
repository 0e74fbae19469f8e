"""The leaky integrate-and-fire simulations of RDD and STDWI. Every module here loads numba."""
