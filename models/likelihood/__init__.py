"""Hazards as PyTensor graphs, and the observed variable that holds a likelihood."""
