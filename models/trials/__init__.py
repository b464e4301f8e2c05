"""Forecasts of a trial that is still running."""
