"""A Beta process on an additive hazard (the monotone Aalen thesis, chapter 3). One term keeps it consistent."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import hazardry as hz

model = hz.BetaProcessAalen("Surv(years, died) ~ 1", hz.datasets.melanoma())
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}

with model.pymc_model:
    idata = pm.sample(500, tune=100, step=model.step(), **options)

fit = model.result(idata)
az.plot_trace(fit.to_arviz(times=[2, 5]))
fit.cumulative_coefficients().plot()
plt.show()
