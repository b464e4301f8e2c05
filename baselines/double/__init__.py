"""Nonparametric estimates under double censoring."""
