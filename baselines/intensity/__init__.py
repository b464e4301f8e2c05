"""Jacobsen's multiplicative intensity model."""
