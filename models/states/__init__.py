"""Bayesian models of competing risks and of several states."""
