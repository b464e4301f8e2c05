"""Between the models and PyMC or ArviZ: options, additions, exports, and fits from users' own PyMC models."""
