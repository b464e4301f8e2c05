"""Compiled sampling kernels and the PyMC steps around them."""
