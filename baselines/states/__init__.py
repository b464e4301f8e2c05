"""Estimators for competing risks and multi-state data."""
