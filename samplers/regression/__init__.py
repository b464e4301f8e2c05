"""Samplers of a predictor's parameters, under any likelihood of the log relative risks."""
