"""Fit the melanoma data, print the summary, and draw the curves beside Kaplan-Meier. `make demo` runs this."""

import sys

import matplotlib

import hazardry as hz

matplotlib.use("Agg")
melanoma = hz.datasets.melanoma()
fit = hz.BetaProcessCox("Surv(years, died) ~ ulcer", melanoma).fit(random_seed=1)
print(fit)

ax = fit.survival({"ulcer": [0, 1]}).plot(label="Beta process")
ax.set_prop_cycle(None)
classical = hz.baselines.kaplan_meier("Surv(years, died) ~ ulcer", melanoma)
classical.survival().plot(ax, band=False, label="Kaplan-Meier", linestyle="--", linewidth=1)
ax.set(title="Survival after melanoma surgery, with 95% credible bands", ylim=(0, 1.02))
ax.figure.set_size_inches(7, 3.8)
ax.figure.savefig(sys.argv[1], dpi=110)
print(f"Wrote {sys.argv[1]}")
