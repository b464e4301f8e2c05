"""Dirichlet-process models for censored times."""
