"""Additive and proportional hazards with gamma chains."""
