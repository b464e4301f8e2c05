"""Nonparametric estimates under interval censoring."""
