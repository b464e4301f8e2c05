"""Two Dirichlet processes for doubly censored times, the model of the interval-censoring thesis's chapter 2."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import hazardry as hz

outcome = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both")'
model = hz.DirichletDoubleInterval(f"{outcome} ~ treatment", hz.datasets.haemophilia())
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}

with model.pymc_model:
    idata = pm.sample(1500, tune=300, step=model.step(), **options)

fit = model.result(idata)
az.plot_trace(fit.to_arviz(times=[8]), var_names=["survival"])
fit.plot()
plt.show()
