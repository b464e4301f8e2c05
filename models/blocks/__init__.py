"""The likelihoods as building blocks for users' own PyMC models."""
