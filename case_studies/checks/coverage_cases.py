"""The cases of the coverage study, by part: how data are drawn, which models are fitted, and what is scored."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import INFARCTION, THESIS, Design
from numpy.random import Generator
from scipy import special

import hazardry as hz
from checks import coverage_states
from checks import coverage_truths as truths
from checks.coverage_lifetimes import LIFETIMES
from checks.coverage_targets import DELAYED, INTERVAL, SURV, Case, N, Target, additive, band, coefficients, early_band
from checks.coverage_terms import CHANGING, SKEWED, clustered, smooth, varying
from checks.coverage_truths import TIMES, TRUTHS, lifetimes

EXACT_TIMES = ("DirichletSurvival", "GammaChainAalen", "BetaProcessCox")
EARLY = (*EXACT_TIMES, "kaplan_meier")
HALVES = np.arange(1, 11) / 2
VISITS = ("DirichletSurvival", "GammaChainCox")
EXPONENTIAL_LINK = ("BetaProcessCox", "GammaChainCox", "PartialLikelihoodCox")
SPLINE = ("SplineCox",)
EVERY_LINK = (*EXPONENTIAL_LINK, "LogisticCox")


# One sample.


def one_sample(models: tuple[str, ...], outcome: str, observe: Any, truth: str, n: int = N, **scoring: Any) -> Case:
    curve = TRUTHS[truth]
    return Case(
        models, f"{outcome} ~ 1", lambda rng: observe(lifetimes(curve, rng, n), rng), {"S": band(curve, **scoring)}
    )


def early(truth: truths.Curve, n: int) -> Case:
    """One sample, scored where few or none have died."""
    targets = {"S": early_band(truth)}
    return Case(EARLY, f"{SURV} ~ 1", lambda rng: truths.right_censored(lifetimes(truth, rng, n), rng), targets)


def detailed(hazard: truths.Curve, times: np.ndarray, n: int = 3000) -> Case:
    """A large sample, whose hazard is scored at its peaks and troughs."""

    def simulate(rng: Generator) -> pd.DataFrame:
        return truths.right_censored(truths.lifetimes_by_hazard(hazard, rng, n), rng)

    targets = {
        "hazard": Target(hazard(times), lambda fit: fit.hazard(times=times)),
        "S": band(partial(truths.survival_by_hazard, hazard)),
    }
    return Case(("GammaChainCox",), f"{SURV} ~ 1", simulate, targets)


def of_distribution(name: str, curve: truths.Curve, n: int) -> Case:
    """One sample from a distribution that the model has, far from the middle of its prior."""

    def simulate(rng: Generator) -> pd.DataFrame:
        with np.errstate(divide="ignore"):
            return truths.right_censored(lifetimes(curve, rng, n), rng)

    return Case(("ParametricSurvival",), f"{SURV} ~ 1", simulate, {"S": band(curve)}, {"distribution": name})


def periodic(t: np.ndarray) -> np.ndarray:
    return 0.2 * (1 + 0.5 * np.cos(2 * np.pi * t))


def periodic_terms() -> Case:
    """3,000 rows have that intercept and a constant effect. The coefficients are scored at its peaks and troughs."""
    design, times = Design({"Intercept": periodic, "x": constant(0.1)}, two_factors, truths.END, 0.1), HALVES
    targets = {
        "hazard": Target(np.append(periodic(times), 0.1 + 0 * times), lambda fit: fit.coefficients(times)),
        "cumulative": Target(design.truth(times / 1.1).ravel(), lambda fit: fit.cumulative_coefficients(times / 1.1)),
    }
    return additive(design, 3000, 4.0)._replace(targets=targets)


def doubly_censored(lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """The origin is Gamma(3, scale 1/2). Twelve visits, at gaps uniform on (0.2, 1.8), bracket it and the end."""
    origin = rng.gamma(3, 0.5, len(lifetime))
    visits = np.cumsum(rng.uniform(0.2, 1.8, (len(lifetime), 12)), axis=1)
    return truths.between(visits, origin).add_prefix("origin_").join(truths.between(visits, origin + lifetime))


def double(truth: str) -> Case:
    outcome = "DoubleInterval(origin_left, origin_right, left, right)"
    case = one_sample(("DirichletDoubleInterval",), outcome, doubly_censored, truth, n=150)
    origin = band(lambda t: special.gammaincc(3, 2 * t))
    return case._replace(
        targets=case.targets | {"origin": origin._replace(estimate=lambda f: origin.estimate(f.origin))}
    )


def double_regression(truth: str) -> Case:
    """As `double`, for 200 subjects with a binary z whose coefficient is -0.7."""

    def simulate(rng: Generator) -> pd.DataFrame:
        z = rng.binomial(1, 0.5, 200)
        return doubly_censored(lifetimes(TRUTHS[truth], rng, len(z), np.exp(-0.7 * z)), rng).assign(z=z)

    targets = coefficients(z=-0.7) | {"S": band(TRUTHS[truth], {"z": 0})}
    return Case(("GammaChainCox",), "DoubleInterval(origin_left, origin_right, left, right) ~ z", simulate, targets)


# Additive hazards.


def two_factors(rng: Generator, n: int) -> dict[str, np.ndarray]:
    return {"x": rng.binomial(1, 0.5, n), "z": rng.binomial(1, 0.5, n)}


def constant(value: float) -> truths.Curve:
    return lambda t: value + 0 * t


def empty_corner(covariates: Callable[[Generator, int], dict[str, np.ndarray]], **coefficients: truths.Curve) -> Case:
    """1,000 rows, whose hazard is positive although it would be negative at a corner of the covariates' ranges."""
    return additive(Design(coefficients, covariates, truths.END, 0.1), 1000, 4.0)._replace(options={"signed": True})


def exclusive(rng: Generator, n: int) -> dict[str, np.ndarray]:
    arm = rng.integers(0, 3, n)
    return {"x": 1 * (arm == 1), "z": 1 * (arm == 2)}


def correlated(rng: Generator, n: int) -> dict[str, np.ndarray]:
    x = rng.random(n)
    return {"x": x, "z": x + rng.normal(0, 0.12, n).clip(-0.25, 0.25)}


def young_and_ill(rng: Generator, n: int) -> dict[str, np.ndarray]:
    """Only the ill are under 55."""
    ill = rng.binomial(1, 0.5, n)
    return {"age": rng.uniform(55, 90, n) - 25 * ill, "ill": ill, "z": rng.binomial(1, 0.3, n)}


def in_a_ball(rng: Generator, n: int) -> dict[str, np.ndarray]:
    points = rng.normal(size=(3, n))
    return dict(zip("xzw", points / np.linalg.norm(points, axis=0) * rng.random(n) ** (1 / 3), strict=True))


def additive_factors(intercept: truths.Curve, x: truths.Curve, z: truths.Curve, **options: Any) -> Case:
    design = Design({"Intercept": intercept, "x": x, "z": z}, two_factors, truths.END, 0.1)
    return additive(design, N, 4.0)._replace(options=options)


# Regression.


def regression(models: tuple[str, ...], outcome: str, observe: Any, truth: str, **scoring: Any) -> Case:
    """A normal x with the coefficient 0.5 and a binary z with -0.7. The band is that of x = 1 and z = 0."""
    curve = TRUTHS[truth]

    def simulate(rng: Generator) -> pd.DataFrame:
        rows = pd.DataFrame({"x": rng.normal(size=N), "z": rng.binomial(1, 0.5, N)})
        power = np.exp(0.5 * rows["x"] - 0.7 * rows["z"]).to_numpy()
        return observe(lifetimes(curve, rng, N, power), rng).join(rows)

    subject = band(lambda t: curve(t) ** np.exp(0.5), {"x": 1, "z": 0}, **scoring)
    return Case(models, f"{outcome} ~ x + z", simulate, coefficients(x=0.5, z=-0.7) | {"S": subject})


def logistic(truth: str) -> Case:
    """The relative risk is 2 expit(x), and the band is that of x = 1."""
    curve = TRUTHS[truth]

    def simulate(rng: Generator) -> pd.DataFrame:
        x = rng.normal(size=N)
        x -= x.mean()  # the centre is part of this model
        return truths.right_censored(lifetimes(curve, rng, N, 2 * special.expit(x)), rng).assign(x=x)

    subject = band(lambda t: curve(t) ** (2 * special.expit(1)), {"x": 1})
    return Case(("LogisticCox",), f"{SURV} ~ x", simulate, coefficients(x=1.0) | {"S": subject})


def confounded_strata(
    n_strata: int,
    size: int,
    effect: float = 0.0,
    models: tuple[str, ...] = EVERY_LINK,
    observe: Any = truths.right_censored,
    formula: str = f"{SURV} ~ z + strata(g)",
) -> Case:
    """Each stratum has a level u ~ N(0, 1.5²), which is its log hazard at z = u. The covariate z is u + N(0, 1)."""

    def simulate(rng: Generator) -> pd.DataFrame:
        stratum = np.repeat(np.arange(n_strata), size)
        u = rng.normal(0, 1.5, n_strata)[stratum]
        rows = observe(rng.exponential(np.exp(-u - effect * (own := rng.normal(size=len(u))))), rng)
        return rows.assign(z=u + own, g=stratum, mean_z=lambda rows: rows.groupby("g")["z"].transform("mean"))

    return Case(models, formula, simulate, coefficients(z=effect))


def strata_of_intervals(n_strata: int, size: int, effect: float, observe: Any, right: str = "strata(g)") -> Case:
    return confounded_strata(n_strata, size, effect, ("GammaChainCox",), observe, f"{INTERVAL} ~ z + {right}")


def many_covariates(n: int, p: int, observe: Any = truths.right_censored, **options: Any) -> Case:
    """Of p normal covariates, the first has the coefficient 0.7, the second -0.3, and the others none."""
    names, is_exact = [f"x{j + 1}" for j in range(p)], observe is truths.right_censored

    def simulate(rng: Generator) -> pd.DataFrame:
        rows = pd.DataFrame(rng.normal(size=(n, p)), columns=names)
        power = np.exp(0.7 * rows["x1"] - 0.3 * rows["x2"]).to_numpy()
        return observe(lifetimes(TRUTHS["bathtub"], rng, n, power), rng).join(rows)

    models, outcome = (EXPONENTIAL_LINK, SURV) if is_exact else (("GammaChainCox",), INTERVAL)
    return Case(models, f"{outcome} ~ {' + '.join(names)}", simulate, coefficients(x1=0.7, x3=0.0), options)


def trending(effect: float, truth: str, models: tuple[str, ...]) -> Case:
    """The covariate is a subject's own normal level, plus 2 for each whole unit of time that has passed."""

    def simulate(rng: Generator) -> pd.DataFrame:
        level = rng.normal(size=N // 2)
        whole = truths.right_censored(lifetimes(TRUTHS[truth], rng, len(level), np.exp(effect * level)), rng)
        rows = whole.assign(level=level).merge(pd.DataFrame({"entry": np.arange(truths.END)}), how="cross")
        rows = rows[rows["entry"] < rows["time"]]
        stop = np.minimum(rows["time"], rows["entry"] + 1)
        return rows.assign(time=stop, event=rows["event"] & (rows["time"] == stop), z=rows["level"] + 2 * rows["entry"])

    return Case(models, f"{DELAYED} ~ z", simulate, coefficients(z=effect))


def competing(first: str, second: str) -> Case:
    """Two causes with these baselines, and the relative risks expit(x) and expit(-x / 2)."""

    def simulate(rng: Generator) -> pd.DataFrame:
        x = rng.normal(size=N)
        x -= x.mean()
        latent = [lifetimes(TRUTHS[name], rng, N, special.expit(b * x)) for name, b in ((first, 1), (second, -0.5))]
        rows = truths.right_censored(np.minimum(*latent), rng)
        return rows.assign(x=x, cause=rows["event"] * (1 + np.argmin(latent, axis=0)))

    targets = coefficients(**{"1: x": 1.0, "2: x": -0.5})
    return Case(("BetaProcessCompetingRisks",), "Competing(time, cause) ~ x", simulate, targets)


def states(names: tuple[str, ...], baseline: str) -> Case:
    """Two truths are competing causes, and three an illness-death model. The bands are those of x = 1."""
    if len(names) == 2:
        model, outcome, transitions = "CauseSpecificCox", "Competing(stop, to)", ["1", "2"]
    else:
        model, outcome, transitions = (
            "MultiStateCox",
            "Transition(start, stop, state, to)",
            ["9 -> 1", "9 -> 2", "1 -> 2"],
        )
    labels = [f"{transition}: x" for transition in transitions]
    targets = {
        "coefficients": Target(coverage_states.EFFECTS[: len(names)], lambda f: f.coefficients().sel(term=labels))
    }
    for state, (times, chances) in coverage_states.true_probabilities(names).items():
        targets[f"state {state}"] = Target(
            chances, partial(lambda s, t, fit: fit.state_probabilities({"x": 1}, t).sel(state=s), state, times)
        )
    return Case((model,), f"{outcome} ~ x", partial(coverage_states.histories, names), targets, {"baseline": baseline})


MONTHS, YEARS = partial(truths.rounded, 12), partial(truths.rounded, 1)
CALENDAR = partial(truths.delayed_entry, 2010)
RIGHT = truths.right_censored
SOME = ("cure", "two modes", "long tail")
FADING = additive_factors(lambda t: 0.1 + 0 * t, lambda t: 0.02 + np.exp(-2 * t), lambda t: 0.02 + 0.3 * (t > 2))
ASIDE = {
    "crossing": additive_factors(lambda t: 0.15 + 0 * t, lambda t: 0.05 + 0.1 * t, lambda t: 0.4 / (1 + t)),
    "humps": additive_factors(
        lambda t: 0.1 + 0.4 * np.exp(-3 * t),
        lambda t: 0.05 + 0.5 * t * np.exp(-t),
        lambda t: 0.2 + 0.15 * np.sin(2 * t),
    ),
}
PARTS: dict[str, dict[str, Case]] = {
    "right-censored": {name: one_sample((*EXACT_TIMES, "BetaProcessAalen"), SURV, RIGHT, name) for name in TRUTHS},
    "six-visits": {name: one_sample(VISITS, INTERVAL, truths.six_visits, name) for name in TRUTHS},
    "one-visit": {name: one_sample(VISITS, INTERVAL, truths.one_visit, name) for name in TRUTHS},
    "sizes": {
        **{f"{name}, 30 rows": one_sample(EXACT_TIMES, SURV, RIGHT, name, n=30) for name in SOME},
        "two modes, 2,000 rows, one visit": one_sample(VISITS, INTERVAL, truths.one_visit, "two modes", n=2000),
    },
    "early": {
        **{
            f"{name}, {n} rows": early(TRUTHS[name], n)
            for name, n in (("constant", 30), ("cure", 30), ("starts at 0", 30), ("cure", 300), ("long tail", 300))
        },
        "a few die at once, 30 rows": early(lambda t: np.exp(0.04 * np.expm1(-t / 0.02) - (t / 4) ** 3), 30),
        **{
            f"{name}, six visits": one_sample(VISITS, INTERVAL, truths.six_visits, name)._replace(
                targets={"S": early_band(TRUTHS[name])}
            )
            for name in ("constant", "cure")
        },
    },
    "detail": {
        "periodic": detailed(periodic, HALVES),
        "periodic, 1,000 rows": detailed(periodic, HALVES, 1000),
        "periodic, two terms": periodic_terms(),
        # Kept aside until the default was chosen:
        "peaks at visits": detailed(lambda t: 0.1 + 0.3 * np.cos(np.pi * t / 1.5) ** 8, 0.75 * np.arange(1, 7)),
        "quickening waves": detailed(lambda t: 0.25 + 0.12 * np.cos(t**2), np.sqrt(np.pi * np.arange(1, 9))),
        "constant": detailed(constant(0.2), HALVES),
    },
    "rounded": {
        **{f"{name}, months": one_sample(EXACT_TIMES, SURV, MONTHS, name, times=TIMES[1:]) for name in SOME},
        "constant, years": one_sample(EXACT_TIMES, SURV, YEARS, "constant", times=np.arange(1.0, 6)),
    },
    "doubly-censored": {name: double(name) for name in ("cure", "two modes", "late onset")},
    "additive": {
        "thesis": additive(THESIS, 80, 0.45),
        "infarction": additive(INFARCTION, 622, 12.0, ("GammaChainAalen", "BetaProcessAalen")),
        "fading and late": FADING,
        "no effect": additive_factors(lambda t: 0.2 + 0 * t, lambda t: 0.2 + 0 * t, lambda t: 0 * t),
        "small and large": additive_factors(
            lambda t: 0.05 + 0.05 * t**2, lambda t: 0.03 + 0 * t, lambda t: 0.3 + 0 * t
        ),
        **ASIDE,
    },
    "delayed-entry": {name: one_sample(EXACT_TIMES, DELAYED, CALENDAR, name, origin=2010) for name in SOME},
    "signed": {
        "protective, and none": additive_factors(
            lambda t: 0.4 + 0 * t, lambda t: -0.2 + 0 * t, lambda t: 0 * t, signed=True
        ),
        "harm, then benefit": additive_factors(
            lambda t: 0.25 + 0.05 * t, lambda t: 0.6 * np.exp(-2 * t) - 0.12, lambda t: 0.1 + 0 * t, signed=True
        ),
        "infarction": additive(INFARCTION, 622, 12.0)._replace(options={"signed": True}),
        "fading and late": FADING._replace(options={"signed": True}),
        **{name: case._replace(options={"signed": True}) for name, case in ASIDE.items()},
    },
    "empty-corners": {
        "two treatments": empty_corner(exclusive, Intercept=constant(0.6), x=constant(-0.45), z=constant(-0.45)),
        "correlated": empty_corner(correlated, Intercept=constant(0.3), x=constant(0.9), z=constant(-0.8)),
        "age and illness": empty_corner(
            young_and_ill,
            Intercept=lambda t: -0.5 * (0.6 + np.exp(-t)),
            age=lambda t: 0.01 * (0.6 + np.exp(-t)),
            ill=lambda t: 0.25 * (0.6 + np.exp(-t)),
            z=constant(0.05),
        ),
        # Kept aside:
        "a ball": empty_corner(
            in_a_ball, Intercept=constant(0.4), x=constant(0.2), z=constant(-0.2), w=lambda t: 0.2 - 0.06 * t
        ),
    },
    "designs": {
        **{
            f"{name}, visits after delayed entry": one_sample(
                VISITS, "Interval(left, right, entry=entry)", truths.late_visits, name
            )
            for name in ("cure", "bathtub")
        },
        "cure, doubly censored": double_regression("cure"),
        "late rise, life table": regression(
            ("BetaProcessCox",), SURV, YEARS, "late rise", times=np.arange(1.0, 6)
        )._replace(options={"prior": hz.BetaProcess(period=1)}),
    },
    "regression": {
        "bathtub": regression(EXPONENTIAL_LINK, SURV, RIGHT, "bathtub"),
        "cure, months": regression(EXPONENTIAL_LINK, SURV, MONTHS, "cure", times=TIMES[1:]),
        "late rise, delayed entry": regression(EXPONENTIAL_LINK, DELAYED, CALENDAR, "late rise", origin=2010),
        "two modes, six visits": regression(("GammaChainCox",), INTERVAL, truths.six_visits, "two modes"),
        "cure, one visit": regression(("GammaChainCox",), INTERVAL, truths.one_visit, "cure"),
        "two modes, logistic link": logistic("two modes"),
    },
    "confounded": {
        "10 strata of 50": confounded_strata(10, 50),
        "50 pairs": confounded_strata(50, 2),
        **{
            f"{n_strata} strata of {size}, with an effect": confounded_strata(n_strata, size, 0.7, EXPONENTIAL_LINK)
            for n_strata, size in ((10, 50), (20, 20), (40, 5))
        },
        "50 pairs, with an effect": confounded_strata(50, 2, 0.7, EXPONENTIAL_LINK),
        "trending, with an effect": trending(0.5, "bathtub", EXPONENTIAL_LINK),
        "trending, with none": trending(0.0, "starts at 0", EVERY_LINK),
    },
    "interval-strata": {
        f"{n_strata} strata of {size}, {visits}, {name}": strata_of_intervals(n_strata, size, effect, observe, right)
        for n_strata, size, effect, name, right in (
            (10, 50, 0.0, "no effect", "strata(g)"),
            (4, 100, 0.7, "an effect", "strata(g)"),
            (10, 50, 0.7, "an effect", "strata(g)"),
            (15, 20, 0.7, "an effect", "strata(g)"),
            (15, 20, 0.7, "as random effects", "mean_z + (1 | g)"),
        )
        for visits, observe in (("six visits", truths.six_visits), ("one visit", truths.one_visit))
    },
    "many-coefficients": {
        "300 rows, 12 covariates": many_covariates(300, 12),
        "100 rows, 20 covariates": many_covariates(100, 20),
        "300 rows, 12 covariates, six visits": many_covariates(300, 12, truths.six_visits),
        "300 rows, 12 covariates, one visit": many_covariates(300, 12, truths.one_visit),
        "the same under a horseshoe": many_covariates(300, 12, truths.one_visit, coef_prior=hz.Horseshoe()),
        "25 levels of 8": confounded_strata(25, 8, 0.7, ("BetaProcessCox",), formula=f"{SURV} ~ z + factor(g)"),
        "12 levels of 30, one visit": strata_of_intervals(12, 30, 0.7, truths.one_visit, "factor(g)"),
    },
    "terms": {
        "s(), a line": smooth(lambda x: 0.4 * x),
        "s(), a wave": smooth(lambda x: 0.7 * np.sin(2.5 * x)),
        "s(), a threshold": smooth(lambda x: 1.5 * np.maximum(x - 2, 0)),
        "tv(), constant": varying(lambda t: 0.5 + 0 * t),
        "tv(), fading": varying(lambda t: np.exp(-t)),
        "tv(), crossing": varying(lambda t: 0.6 - 0.35 * np.minimum(t, 4)),
        "random intercepts": clustered(),
    },
    "smooth": {
        **{name: one_sample(SPLINE, SURV, RIGHT, name) for name in TRUTHS},
        "cure, 30 rows": one_sample(SPLINE, SURV, RIGHT, "cure", n=30),
        "bathtub, months": one_sample(SPLINE, SURV, MONTHS, "bathtub", times=TIMES[1:]),
        "two modes, six visits": regression(SPLINE, INTERVAL, truths.six_visits, "two modes"),
        "late rise, delayed entry": regression(SPLINE, DELAYED, CALENDAR, "late rise", origin=2010),
        "periodic, 1,000 rows": detailed(periodic, HALVES, 1000)._replace(models=SPLINE),
        "Weibull, 30 rows": of_distribution("weibull", lambda t: np.exp(-((t / 4) ** 2.5)), 30),
        "Gompertz, falling": of_distribution("gompertz", lambda t: np.exp(np.expm1(-0.6 * t)), N),
        "log-normal, as gengamma": of_distribution("gengamma", lambda t: special.ndtr(1 - np.log(t)), 100),
    },
    "lifetimes": LIFETIMES,
    "skewed": SKEWED,
    "changing": CHANGING,
    "states": {
        f"{', '.join(names)}; {baseline}": states(names, baseline)
        for names in (("cure", "starts at 0"), ("bathtub", "late rise", "constant"))
        for baseline in ("beta-process", "gamma-chain")
    },
    "competing": {"constant mix": competing("bathtub", "bathtub"), "changing mix": competing("cure", "starts at 0")},
}
