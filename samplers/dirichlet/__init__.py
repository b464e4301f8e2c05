"""Dirichlet processes under censoring."""
