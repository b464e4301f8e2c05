"""Outcomes, formulas, risk sets, priors and results. Importing them does not import PyMC."""
