"""A logistic relative risk under a Beta process (De Blasi and Hjort 2007), on the melanoma data."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm
import xarray as xr

import hazardry as hz

melanoma = hz.datasets.melanoma()
thickness = melanoma["thickness"].to_numpy() - 2.92
prior = hz.BetaProcess(rate=0.095, prior_size=10)
likelihood = hz.models.BetaProcessLikelihood("Surv(years, died) ~ 1", melanoma, prior=prior, link="logistic")

with pm.Model():
    eta = pm.Deterministic("eta", pm.Normal("gamma", 0, 2) * thickness)
    pm.Potential("survival", likelihood(eta))
    idata = pm.sample(chains=2, cores=1, random_seed=1, progressbar=False)

fit = likelihood.result(idata, predictor="eta")
az.plot_trace(fit.to_arviz(times=[5]))
mm = xr.DataArray([1.0, 4.0], coords={"mm": [1.0, 4.0]})
fit.survival(idata.posterior["gamma"] * (mm - 2.92)).plot()
plt.show()
