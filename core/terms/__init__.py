"""The terms of a predictor: their columns and their priors."""
