"""Gamma chains with random knots on an additive hazard (the monotone Aalen thesis, chapter 4)."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import hazardry as hz

model = hz.GammaChainAalen("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}

with model.pymc_model:
    idata = pm.sample(1000, tune=200, step=model.step(), **options)

fit = model.result(idata)
az.plot_trace(fit.to_arviz(times=[5]))
fit.cumulative_coefficients().plot()
plt.show()
