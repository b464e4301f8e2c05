"""The priors on a baseline, and the laws of a frailty."""
