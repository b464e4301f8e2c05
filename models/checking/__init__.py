"""Checks of a Bayesian fit against its own data."""
