"""Hazards, the likelihood of a row under them, and an observed variable, as PyTensor graphs."""
