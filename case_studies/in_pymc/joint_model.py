"""A joint model: each patient's log bilirubin follows a line of their own, on which the hazard of death depends."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

import hazardry as hz

PATIENT, NOW = 2, 6  # of this patient, the model sees the first six years alone
visits = hz.datasets.pbcseq().eval("year = day / 365.25").query("id != @PATIENT or year <= @NOW")
patients = visits.groupby("id").first().eval("end = futime / 365.25")
patients.loc[PATIENT, ["end", "status"]] = NOW, 0

# A row for each year of each patient, in which the line is held at its middle value.
rows = patients.loc[patients.index.repeat(np.ceil(patients["end"]).astype(int))].reset_index()
rows["start"] = rows.groupby("id").cumcount()
rows["stop"] = np.minimum(rows["start"] + 1, rows["end"])
chain = hz.models.GammaChainLikelihood("Surv(start, stop, (status == 2) & (stop == end)) ~ 1", rows, id="id")

with pm.Model(coords={"id": patients.index}):
    level = pm.Normal("level", pm.Normal("mean_level"), pm.HalfNormal("sd_level"), dims="id")
    slope = pm.Normal("slope", pm.Normal("mean_slope"), pm.HalfNormal("sd_slope"), dims="id")

    def line(table: pd.DataFrame, time: pd.Series) -> TensorVariable:
        who = patients.index.get_indexer(table["id"])
        return level[who] + slope[who] * time.to_numpy()

    pm.Normal("measured", line(visits, visits["year"]), pm.HalfNormal("noise"), observed=np.log(visits["bili"]))
    chain.observe("y", pm.Normal("association") * line(rows, rows["start"] + 0.5))
    idata = pm.sample(500, tune=300, chains=2, cores=1, random_seed=1, compute_convergence_checks=False)

fit = chain.result(idata)
print(fit.summary().loc[["association"], ["estimate", "sd"]].round({"estimate": 1, "sd": 2}))

draws, years = fit.posterior, pd.RangeIndex(12, name="start")
middle = xr.DataArray(years + 0.5, [years]).assign_coords(stop=("start", years + 1))
lines = {
    f"patient {PATIENT}, given the visits": (draws["level"] + draws["slope"] * middle).sel(id=PATIENT, drop=True),
    "a patient on the mean line": draws["mean_level"] + draws["mean_slope"] * middle,
}
ax = plt.gca()
for label, bilirubin in lines.items():
    path = (draws["association"] * bilirubin).assign_coords(id=PATIENT)
    fit.survival(path, np.linspace(NOW, 12, 61), given=NOW, subject="id").plot(ax, label=label)
ax.set_xlabel("Years")
plt.show()
