"""The leaky integrate-and-fire populations of RDD and STDWI."""
