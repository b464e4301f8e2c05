"""Competing risks on one Beta process (De Blasi and Hjort 2007, section 9)."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import hazardry as hz

outcome = 'Competing(years, status, censored="alive")'
model = hz.BetaProcessCompetingRisks(f"{outcome} ~ ulcer", hz.datasets.melanoma())
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}

with model.pymc_model:
    idata = pm.sample(1000, tune=100, step=model.step(), **options)

fit = model.result(idata)
az.plot_trace(fit.to_arviz(times=[5]), var_names=["coef"])
fit.plot()
plt.show()
