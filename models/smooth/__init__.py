"""Smooth baselines: splines, the standard distributions, and any that a user writes."""
