"""The predictor of a Cox-type model: its terms, their priors, and the log relative risks that they add up to."""
