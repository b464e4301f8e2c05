"""The effects of covariates: ratios, contrasts within interactions, and curves of one covariate."""
