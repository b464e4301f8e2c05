"""Fits, the estimates that they return, and the uncertainty inside those."""
