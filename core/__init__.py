"""Outcomes, formulas, risk sets, priors and results. Nothing here imports PyMC."""
