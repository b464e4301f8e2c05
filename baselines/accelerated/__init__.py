"""Parametric accelerated failure times."""
