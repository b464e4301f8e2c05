"""The monotone Aalen model under Beta-process priors."""
