"""Copper is missing for 108 of 418 liver patients. It is drawn with the rest, under a chain with random knots."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import hazardry as hz

pbc = hz.datasets.pbc().eval("years = time / 365.25")
bilirubin, copper = np.log(pbc["bili"].to_numpy()), np.log(pbc["copper"].to_numpy())
is_known = np.isfinite(copper)
chain = hz.models.GammaChainLikelihood("Surv(years, status == 2) ~ 1", pbc)

with pm.Model():
    expected = pm.Normal("level", 4, 2) + pm.Normal("trend") * bilirubin
    sd = pm.HalfNormal("sd")
    pm.Normal("known", expected[is_known], sd, observed=copper[is_known])
    unknown = pm.Normal("unknown", expected[~is_known], sd)
    completed = pt.set_subtensor(pt.as_tensor(np.nan_to_num(copper))[~is_known], unknown)
    chain.observe("y", pm.Normal("log_bilirubin") * bilirubin + pm.Normal("log_copper") * completed)
    idata = pm.sample(500, tune=300, chains=2, cores=1, random_seed=1, compute_convergence_checks=False)

fit = chain.result(idata)
print(fit.summary().loc[["log_bilirubin", "log_copper"], ["estimate", "sd"]].round({"estimate": 1, "sd": 2}))
complete = hz.baselines.cox("Surv(years, status == 2) ~ log(bili) + log(copper)", pbc[is_known])
print(complete.summary()[["estimate", "sd"]].round({"estimate": 1, "sd": 2}))
