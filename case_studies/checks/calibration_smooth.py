"""Calibration of the smooth baselines. As elsewhere, the priors are simulated from their definitions."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, interpolate, special, stats

import hazardry as hz
from checks.calibration_models import (
    END,
    GRID,
    TIMES,
    Case,
    covariates_of,
    cox_draws,
    first_crossing,
    named,
    normal_prior,
    observed,
)

KNOTS, ROUGHNESS, RATE = [0.3, 0.7, 1.3], 0.5, 0.5


def spline_path(rng: Generator) -> Any:
    """The cumulative hazard of `hz.Spline(knots=KNOTS, rate=RATE)` over (0, END)."""
    knots = np.array([0, 0, 0, *KNOTS, END, END, END])
    u = np.log((knots[1:-2] + knots[2:-1]) / 2 + KNOTS[0] / 2)
    clock = np.append(0, np.cumsum(np.diff(u) / np.ptp(u) + 1 / (len(u) - 1)))
    centred = np.eye(len(u)) - 1 / len(u)
    size = np.sqrt(np.mean(np.diag(centred @ np.minimum.outer(clock, clock) @ centred)))
    walk = centred @ np.append(0, np.cumsum(rng.normal(0, np.diff(clock) ** 0.5))) / size
    log_weights = rng.normal(np.log(RATE), 3) + rng.normal() * (u - u.mean()) + rng.exponential(ROUGHNESS) * walk
    fine = np.linspace(0, END, 4001)
    hazard = interpolate.BSpline(knots, np.exp(log_weights), 2)(fine)
    return partial(np.interp, xp=fine, fp=integrate.cumulative_trapezoid(hazard, fine, initial=0))


def spline_cox(kind: str, rng: Generator) -> Case:
    """The spline ends with the follow-up, so data are drawn until that is `END`. Such a choice leaves ranks uniform."""
    data, coef, path = covariates_of(rng), rng.standard_normal(2), spline_path(rng)
    r = np.exp((data[["x", "z"]] - data[["x", "z"]].mean()).to_numpy() @ coef)
    lifetime = first_crossing(rng, GRID, np.outer(r, path(GRID)))
    data, outcome = data.assign(time=np.minimum(lifetime, END), event=lifetime < END), "Surv(time, event)"
    if kind == "interval":
        left = np.floor(data["time"] * 4) / 4
        data, outcome = (
            data.assign(left=left, right=np.where(data["event"], left + 0.25, np.inf)),
            "Interval(left, right)",
        )
    if not 3 <= data["event"].sum() < len(data):
        return spline_cox(kind, rng)
    model = hz.SplineCox(f"{outcome} ~ x + z", data, prior=hz.Spline(knots=KNOTS, rate=RATE), coef_prior=normal_prior())
    truth = named({"x": coef[0], "z": coef[1]}, np.exp(-r[0] * path(TIMES)))
    return model, truth, partial(cox_draws, subject=data.head(1))


TRUE = {
    "location": (0.3, 1.0),
    "log_scale": (0.0, 0.4),
    "log_shape": (0.0, 0.6),
    "Q": (0.5, 0.7),
    "level": (-0.7, 0.7),
    "shape": (0.0, 1.0),
}
MODELLED = {
    "location": (0, 5),
    "log_scale": (0, 1.5),
    "log_shape": (0, 2.5),
    "Q": (0.5, 1.5),
    "level": (0, 5),
    "shape": (0, 5),
}


def survival(name: str, t: np.ndarray, eta: Any, p: dict[str, float]) -> np.ndarray:
    if name == "gompertz":
        return np.exp(-np.exp(p["level"] - p["shape"] + eta) * t * special.exprel(p["shape"] * t))
    scale, power = np.exp(p["location"] + eta), np.exp(-p["log_scale"])
    if name == "gengamma":
        q = p["Q"]
        return (special.gammaincc if q > 0 else special.gammainc)(q**-2, q**-2 * (t / scale) ** (q * power))
    shape = np.exp(p["log_shape"])
    laws = {
        "exponential": stats.expon(scale=scale),
        "weibull": stats.weibull_min(power, scale=scale),
        "gamma": stats.gamma(shape, scale=scale / shape),
        "lognormal": stats.lognorm(1 / power, scale=scale),
        "loglogistic": stats.fisk(power, scale=scale),
    }
    return laws[name].sf(t)


def parametric(name: str, rng: Generator) -> Case:
    """The model's own priors are too wide to draw data from, and their unit of time comes from the data.

    So the truths come from the narrower `TRUE`, and a fit's draws are resampled by the ratio of the two priors.
    """
    data, coef = covariates_of(rng), rng.standard_normal(1)
    p = {parameter: rng.normal(*normal) for parameter, normal in TRUE.items()}
    eta, grid = (data["x"] - data["x"].mean()).to_numpy()[:, None] * coef, np.append(0, np.geomspace(1e-9, END, 3000))
    with np.errstate(divide="ignore"):
        lifetime = first_crossing(rng, grid, np.minimum(-np.log(survival(name, grid, eta, p)), 1e3))
    data = observed(rng, data, lifetime)
    if data["event"].sum() < 5 or data["time"].min() < 1e-8:
        return parametric(name, rng)
    model = hz.ParametricSurvival("Surv(time, event) ~ x", data, distribution=name, coef_prior=normal_prior())
    unit = data["time"][data["event"] > 0].mean()

    def draws_of(fit: Any) -> list[Any]:
        own = {key: fit.posterior[key].to_numpy().ravel() for key in TRUE if key in fit.posterior}
        natural = own | ({"location": own["location"] + np.log(unit)} if "location" in own else {})
        if name == "gompertz":
            natural = {
                "shape": own["shape"] / unit,
                "level": own["level"] - np.log(unit) + own["shape"] * (1 / unit - 1),
            }
        ratio = sum(
            stats.norm(*TRUE[key]).logpdf(natural[key]) - stats.norm(*MODELLED[key]).logpdf(own[key]) for key in own
        )
        kept = np.searchsorted(np.cumsum(special.softmax(ratio)), (np.arange(len(ratio)) + rng.random()) / len(ratio))
        parts = fit.posterior["coef"], fit.survival(data.head(1), TIMES).draws
        return [part.isel(draw=kept.clip(max=len(ratio) - 1)) for part in parts]

    return model, named({"x": coef[0]}, survival(name, np.array(TIMES), eta[0], p)), draws_of


SMOOTH = {
    "SplineCox": partial(spline_cox, "exact"),
    "SplineCox, interval": partial(spline_cox, "interval"),
    **{
        f"ParametricSurvival, {name}": partial(parametric, name)
        for name in ("exponential", "weibull", "gompertz", "gamma", "lognormal", "loglogistic", "gengamma")
    },
}
