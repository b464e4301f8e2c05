"""The priors that `coef_prior=` can put on the plain coefficients, in place of the default."""
