"""Arithmetic and random numbers for kernels. Nothing here knows of survival."""
