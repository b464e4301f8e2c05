"""Calibration of a background, a cured share, a time of cure and outside counts, on an exponential excess hazard."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

import hazardry as hz
from checks.calibration_models import END, GRID, TIMES, Case, covariates_of, first_crossing, named, observed

OTHER_RATE, CURED_AFTER, AT_RISK = 0.1, 0.8 * END, 25
TRUE, MODELLED = (0.0, 0.7), (0.0, 5.0)
"""The priors of the location. As for the other distributions, a fit's draws are resampled by their ratio."""


def modified(parts: tuple[str, ...], rng: Generator) -> Case:
    import pymc as pm

    data, (location, logit, slope, bias, log_factor) = covariates_of(rng), rng.normal(0, [TRUE[1], 1.5, 5, 0.3, 0.3])
    z, other = data["z"].to_numpy()[:, None], OTHER_RATE * np.exp(log_factor) * ("background" in parts)
    cured = special.expit(logit + slope * (z - z.mean())) * ("cure" in parts)

    def excess(t: np.ndarray) -> np.ndarray:
        t = np.minimum(t, CURED_AFTER) if "cured_after" in parts else t
        return -np.log(cured + (1 - cured) * np.exp(-np.exp(-location) * t))

    data, periods = (
        observed(rng, data, first_crossing(rng, GRID, excess(GRID) + other * GRID)),
        END * np.array([0.5, 1, 1.5]),
    )
    if data["event"].sum() < 3:
        return modified(parts, rng)
    survived = rng.binomial(AT_RISK, np.exp(-np.exp(bias) * np.diff(excess(periods))[0] - other * np.diff(periods)))
    counts = {"start": periods[:-1], "stop": periods[1:], "at_risk": AT_RISK, "survived": survived, "z": 0}
    table = {"age": [0], "rate": [OTHER_RATE]}
    every = {
        "background": hz.Mortality(table, age=0, unit="years", multiplier=pm.LogNormal.dist(0, 0.3)),
        "cure": "~ z",
        "cured_after": CURED_AFTER,
        "external": hz.Counts(counts, bias=0.3),
    }
    options = {name: every[name] for name in parts}
    model = hz.ParametricSurvival("Surv(time, event) ~ 1", data, distribution="exponential", **options)
    own = {"log_multiplier": log_factor} if "background" in parts else {}
    own |= {"log_bias": bias} if "external" in parts else {}
    truth = own | ({"cured": cured[0, 0]} if "cure" in parts else {})

    def draws_of(fit: Any) -> list[Any]:
        drawn = fit.posterior["location"].to_numpy().ravel()
        natural = drawn + np.log(data["time"][data["event"]].mean())
        weights = special.softmax((drawn / MODELLED[1]) ** 2 / 2 - (natural / TRUE[1]) ** 2 / 2)
        kept = np.searchsorted(np.cumsum(weights), (np.arange(len(drawn)) + rng.random()) / len(drawn))
        found = [fit.posterior[name] for name in own] + ([fit.cure_fraction({"z": 0}).draws] if "cure" in parts else [])
        found.append(fit.survival({"z": 0} if "cure" in parts else None, TIMES).draws)
        return [part.isel(draw=kept.clip(max=len(drawn) - 1)) for part in found]

    return model, named(truth, np.exp(-excess(np.array(TIMES))[0] - other * np.array(TIMES))), draws_of


LIFETIMES = {
    "background": partial(modified, ("background",)),
    "cure": partial(modified, ("cure",)),
    "outside counts": partial(modified, ("external",)),
    "all, with a time of cure": partial(modified, ("background", "cure", "cured_after", "external")),
}
