"""Competing risks and multi-state data: the outcome, its rows stacked by transition, and the calls of their fits."""
