"""A Dirichlet process for interval-censored times (the interval-censoring thesis, chapter 6)."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import hazardry as hz

model = hz.DirichletSurvival("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}

with model.pymc_model:
    idata = pm.sample(2000, tune=200, step=model.step(), **options)

fit = model.result(idata)
az.plot_trace(fit.to_arviz(times=[24]))
fit.plot()
plt.show()
