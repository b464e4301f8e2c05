"""Gamma chains."""
