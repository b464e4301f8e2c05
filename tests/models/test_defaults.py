"""Default fits give Cox's answer on ordinary designs, or say that they do not."""

import re
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import brute_force
import hazardry as hz
from brute_force import DATA, TIMES, X
from hazardry.baselines.inflation import Inflation
from hazardry.core import compat
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.terms.log_risk import LogRisks
from hazardry.samplers.regression.partial import PartialMarginal
from monte_carlo import Z, assert_agree, assert_differ, exact, of_draws, of_weighted

pytestmark = pytest.mark.slow

OPTIONS = {"random_seed": 1, "progressbar": False}
MODELS = [hz.BetaProcessCox, hz.GammaChainCox, hz.PartialLikelihoodCox]
MOVED = "The baseline's prior has moved a coefficient"


def split(table, cuts):
    """The veteran data, with a row for each period that a patient reaches."""
    parts = []
    for period, (start, stop) in enumerate(zip([0, *cuts], [*cuts, np.inf], strict=True)):
        own = table[table["time"] > start]
        status = own["status"] * (own["time"] <= stop)
        parts.append(own.assign(start=start, time=own["time"].clip(upper=stop), status=status, period=period))
    return pd.concat(parts, ignore_index=True)


def by_period():
    return split(hz.datasets.veteran(), [90, 180])


def at_every_death():
    veteran = hz.datasets.veteran()
    return split(veteran, np.unique(veteran["time"][veteran["status"] == 1]))


def confounded(n_strata, size, seed, effect=0.0):
    rng = np.random.default_rng(seed)
    stratum = np.repeat(np.arange(n_strata), size)
    u = rng.normal(0, 1.5, n_strata)[stratum]
    z = u + rng.standard_normal(len(u))
    return pd.DataFrame({"t": rng.exponential(np.exp(-u - effect * z)), "e": 1, "z": z, "g": stratum})


REAL = {
    "heart": ("Surv(start, stop, event) ~ age + year + surgery + transplant", hz.datasets.heart),
    "veteran by period": ("Surv(start, time, status) ~ trt + prior + karno:C(period)", by_period),
    "veteran by death": ("Surv(start, time, status) ~ trt + prior + karno + karno:log(time + 20)", at_every_death),
    "veteran in strata": ("Surv(time, status) ~ trt + karno + age + strata(celltype)", hz.datasets.veteran),
    "cgd": ("Surv(tstart, tstop, status) ~ treat + age + strata(center)", hz.datasets.cgd),
    "mgus2": ("Surv(futime, death) ~ age + sex", hz.datasets.mgus2),
    "flchain": (
        "Surv(age, age + futime / 365.25, death) ~ sex + mgus",
        lambda: hz.datasets.flchain().query("futime > 0"),
    ),
    "colon": ("Surv(time, status) ~ rx + age + sex + obstruct + node4 + factor(extent)", hz.datasets.colon),
    "gbsg": ("Surv(rfstime, status) ~ age + size + nodes + pgr + hormon + strata(grade)", hz.datasets.gbsg),
    "rotterdam": ("Surv(dtime, death) ~ age + size + nodes + hormon + strata(meno)", hz.datasets.rotterdam),
    "melanoma": ("Surv(years, died) ~ male + thickness + strata(ulcer)", hz.datasets.melanoma),
    "diabetic": ("Surv(time, status) ~ trt + risk", hz.datasets.diabetic),
}


def distance_from_cox(fit, formula, data):
    classical = hz.baselines.cox(formula, data).summary()
    return ((fit.summary()["estimate"] - classical["estimate"]) / classical["sd"]).abs().max()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", REAL)
def test_within_two_fifths_of_an_error_of_cox_and_quiet(name, model):
    formula, data = REAL[name][0], REAL[name][1]()
    fit = model(formula, data).fit(**OPTIONS)
    assert distance_from_cox(fit, formula, data) < 0.4
    assert not fit.warnings


@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning", "ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize("model", MODELS[:2])
def test_the_old_centre_is_reachable_and_warns_with_both_figures(model):
    formula, data = REAL["veteran by period"][0], by_period()
    with pytest.warns(hz.PriorWarning, match=f'{MOVED}.*center="risk-set"') as caught:
        fit = model(formula, data, center=True).fit(400, chains=2, **OPTIONS)
    assert distance_from_cox(fit, formula, data) > 0.8
    term, own, theirs = re.search(
        r": '(.*?)' is (\S+) .*? gives (\S+)", str(caught.pop(hz.PriorWarning).message)
    ).groups()
    classical = hz.baselines.cox(formula, data).summary().loc[term]
    assert float(own) == pytest.approx(fit.summary().loc[term, "estimate"], rel=0.01)
    assert abs(float(theirs) - classical["estimate"]) < 0.2 * classical["sd"]


def test_pairs_need_the_partial_likelihood():
    formula, data = "Surv(time, status) ~ trt + risk + strata(id)", hz.datasets.diabetic()
    with pytest.warns(hz.PriorWarning, match=f"{MOVED}: 'trt'.*PartialLikelihoodCox"):
        hz.BetaProcessCox(formula, data).fit(**OPTIONS)
    assert distance_from_cox(hz.PartialLikelihoodCox(formula, data).fit(**OPTIONS), formula, data) < 0.2


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_tiny_strata_warn_even_if_no_shift_shows(seed):
    formula, pairs = "Surv(t, e) ~ z + strata(g)", confounded(50, 2, seed)
    for model in (hz.BetaProcessCox, hz.LogisticCox):
        with pytest.warns(hz.PriorWarning, match=f"({MOVED}|tiny, with 1 at risk).*PartialLikelihood"):
            model(formula, pairs).fit(100, chains=1, **OPTIONS)
    hz.GammaChainCox(formula, confounded(8, 2, seed)).fit(100, chains=1, **OPTIONS)  # its chain cannot move them
    hz.BetaProcessCox(formula, confounded(10, 30, seed)).fit(100, chains=1, **OPTIONS)


def test_an_additive_term_that_may_be_zero_warns_and_is_covered_when_signed():
    rng = np.random.default_rng(0)
    x, z = rng.binomial(1, 0.5, (2, 400))
    lifetime = rng.exponential(1 / (0.2 + 0.4 * x))
    formula, data = "Surv(t, e) ~ x + z", {"t": np.minimum(lifetime, 5), "e": lifetime < 5, "x": x, "z": z}
    with pytest.warns(hz.PriorWarning, match="effect of 'z' is within 2.5 sds of 0.*signed=True"):
        hz.GammaChainAalen(formula, data).fit(**OPTIONS)
    signed = hz.GammaChainAalen(formula, data, signed=True).fit(**OPTIONS)
    lower, upper = signed.cumulative_coefficients(3).sel(term="z").to_frame()[["lower", "upper"]].iloc[0]
    assert lower < 0 < upper
    assert not hz.GammaChainAalen("Surv(t, e) ~ x", data).fit(**OPTIONS).warnings


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_signed_effects_warn_where_the_lowest_hazard_is_near_zero():
    def fit(lowest):
        rng = np.random.default_rng(0)
        x = rng.binomial(1, 0.5, (4, 600))
        data = {"t": rng.exponential(1 / (lowest + 0.1 * x.sum(axis=0))), "e": 1} | dict(zip("abcd", x, strict=True))
        return hz.GammaChainAalen("Surv(t, e) ~ a + b + c + d", data, signed=True).fit(20, chains=1, tune=0, **OPTIONS)

    with pytest.warns(hz.PriorWarning, match="near 0 at 'a = 0', 'b = 0'.*baselines.aalen"):
        fit(0.02)
    assert "PriorWarning" not in str(fit(0.6).warnings)


def test_the_guard_watches_the_logistic_link_and_a_users_prior(melanoma):
    with pytest.warns(hz.PriorWarning, match=MOVED):
        hz.LogisticCox("Surv(t, e) ~ z + strata(g)", confounded(20, 5, 0)).fit(**OPTIONS)
    prior = hz.BetaProcess(rate=0.2, concentration=300)
    with pytest.warns(hz.PriorWarning, match=MOVED):
        hz.BetaProcessCox("Surv(years, died) ~ ulcer", melanoma, prior=prior).fit(**OPTIONS)


def test_the_guard_does_not_blame_the_prior_for_efrons_error():
    """In a life table the Beta process is right, and the partial likelihood shrinks the coefficient."""
    rng = np.random.default_rng(0)
    x = np.arange(40_000) % 2
    lifetime = np.ceil(rng.exponential(np.exp(-1.5 * x) * 2.5))
    data = {"t": np.minimum(lifetime, 4), "e": lifetime <= 4, "x": x}
    fit = hz.BetaProcessCox("Surv(t, e) ~ x", data).fit(**OPTIONS)
    estimate, sd = fit.summary().loc["x", ["estimate", "sd"]]
    assert abs(estimate - 1.5) < 3 * sd < distance_from_cox(fit, "Surv(t, e) ~ x", data) * sd


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize("frailty", [None, "celltype"])
@pytest.mark.parametrize("model", MODELS)
def test_a_function_of_time_and_stratum_changes_no_draw(model, frailty):
    data = by_period()
    drift = np.array([0.0, 30_000.0, -700.0])[data["period"]] * data["trt"]
    moved = data.assign(karno=data["karno"] + drift, prior=data["prior"] + 7 * data["period"] - data["trt"])
    formula = "Surv(start, time, status) ~ karno + prior + strata(trt)"
    fits = [model(formula, rows, frailty=frailty).fit(100, chains=1, **OPTIONS) for rows in (data, moved)]
    np.testing.assert_allclose(*(fit.coefficients().draws for fit in fits), rtol=1e-3, atol=1e-6)
    with pytest.raises(hz.DataError, match="drift so far"):
        fits[1].survival(times=100)


@pytest.mark.parametrize("model", MODELS)
def test_curves_do_not_depend_on_where_a_stratum_measures_from(model, melanoma):
    formula, subject = "Surv(years, died) ~ thickness + strata(male)", {"male": 1, "thickness": 3.0}
    moved = melanoma.assign(thickness=melanoma["thickness"] + 5000 * melanoma["male"])
    fits = [model(formula, rows).fit(**OPTIONS) for rows in (melanoma, moved)]
    curves = [fit.survival(subject | {"thickness": x}, [2, 8]).draws for fit, x in zip(fits, (3, 5003), strict=True)]
    assert_agree(*map(of_draws, curves))
    classical = hz.baselines.cox(formula, melanoma).survival(subject, [2, 8]).to_frame()
    assert (np.abs(curves[0].mean(("chain", "draw")).values[0] - classical["estimate"]) < 0.6 * classical["sd"]).all()


def test_a_written_prior_keeps_the_fixed_centre(melanoma):
    def centre(model, **options):
        return model("Surv(years, died) ~ age", melanoma, **options).sample_prior(5, 1).center

    assert [centre(hz.BetaProcessCox), centre(hz.GammaChainCox)] == ["risk-set"] * 2
    assert centre(hz.BetaProcessCox, prior=hz.BetaProcess(rate=0.1)) is True
    assert centre(hz.GammaChainCox, prior=hz.GammaChain(knots=[5])) is True
    assert centre(hz.BetaProcessCox, relative_risk="extended") is True
    with pytest.raises(hz.DataError, match="centre is part of the model"):
        centre(hz.BetaProcessCox, relative_risk="extended", center="risk-set")


@pytest.mark.parametrize("model", MODELS)
def test_calendar_time(model):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"entry": 2010.0, "x": np.arange(80) % 2, "wait": rng.exponential(1.5, 80), "e": 1})
    late = model("Surv(entry, entry + wait, e) ~ x", data).fit(**OPTIONS)
    early = model("Surv(wait, e) ~ x", data).fit(**OPTIONS)
    assert_agree(of_draws(late.survival(times=2011).draws), of_draws(early.survival(times=1).draws))
    assert late.quantile(0.5).values.item() - 2010 == pytest.approx(early.quantile(0.5).values.item(), abs=0.1)


@pytest.mark.parametrize("formula", ["karno + karno:log(time + 20)", "karno + status", "karno + strata(time > 90)"])
def test_the_outcome_is_no_covariate(formula):
    for method in (hz.BetaProcessCox, hz.baselines.cox):
        with pytest.raises(hz.DataError, match="The outcome is among the covariates"):
            method(f"Surv(time, status) ~ {formula}", hz.datasets.veteran())


def test_the_exit_time_may_name_a_period_once_rows_are_split_there():
    fit = hz.baselines.cox("Surv(start, time, status) ~ karno + karno:I(time > 90)", by_period())
    assert fit.parameters[0] == pytest.approx(-0.0488, abs=0.002)


def test_an_effect_for_each_stratum():
    """It is what a fit of each stratum gives, whether the effect is of a number or of text."""
    data = hz.datasets.veteran().assign(arm=lambda d: d["trt"].map({1: "a", 2: "b"}))
    for term in ("karno", "arm"):
        each = [
            hz.baselines.cox(f"Surv(time, status) ~ {term}", own).parameters[0] for _, own in data.groupby("celltype")
        ]
        for right in (f"{term}:strata(celltype)", f"{term}:celltype + strata(celltype)"):
            np.testing.assert_allclose(
                hz.baselines.cox(f"Surv(time, status) ~ {right}", data).parameters, each, rtol=1e-6
            )


def many_covariates(n, p, seed=1):
    """The first has the coefficient 1, and the others none."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x")
    return f"Surv(t, e) ~ {' + '.join(data)}", data.assign(t=rng.exponential(np.exp(-data["x0"])), e=1)


def test_many_covariates_converge_and_say_that_they_are_inflated():
    with pytest.warns(hz.PriorWarning, match=r"40 free coefficients.*of 'x0'.*Horseshoe.*strata\(g\)"):
        fit = hz.GammaChainCox(*many_covariates(100, 40)).fit(**OPTIONS)
    assert fit.summary()["ess_bulk"].min() > 1000
    assert len(fit.warnings) == 1


def test_the_inflation_that_is_warned_of_is_the_one_that_occurs():
    fits = [hz.baselines.cox(*many_covariates(200, 25, seed)) for seed in range(60)]
    excess = np.array([fit.parameters[0] - 1 for fit in fits])
    expected = np.mean([sum(Inflation.of(fit.data, fit.covariance)) for fit in fits])
    assert Z * (error := excess.std() / np.sqrt(len(fits))) < excess.mean()
    assert abs(excess.mean() - expected) < Z * error


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize("model", [hz.BetaProcessCox, hz.PartialLikelihoodCox, hz.LogisticCox])
def test_many_events_or_a_prior_that_shrinks_leave_many_covariates_quiet(model):
    def warnings_of(n, **options):
        with warnings.catch_warnings(action="ignore", category=hz.PriorWarning):
            return str(model(*many_covariates(n, 12), **options).fit(200, chains=1, **OPTIONS).warnings)

    assert "12 free coefficients" in warnings_of(60)
    assert "free coefficients" not in warnings_of(4000)
    assert "free coefficients" not in warnings_of(60, coef_prior=compat.pymc().Normal.dist(0, 0.3))
    assert "free coefficients" not in warnings_of(60, coef_prior=hz.Horseshoe())


def test_a_shared_baseline_names_its_link_and_warns_of_a_changing_mix(melanoma):
    data = hz.datasets.mgus2()
    data = data.assign(
        t=data["ptime"].where(data["pstat"] == 1, data["futime"]), cause=np.where(data["pstat"], 1, 2 * data["death"])
    )
    with pytest.warns(hz.AssumptionWarning, match="mix of causes changes with time"):
        fit = hz.BetaProcessCompetingRisks("Competing(t, cause) ~ sex", data).fit(**OPTIONS)
    model = hz.BetaProcessCompetingRisks('Competing(years, status, censored="alive") ~ 1', melanoma)
    assert all("logistic" in text for text in (repr(model), repr(fit), fit.title))
    rng = np.random.default_rng(0)
    by_site = {"t": rng.exponential(size=400), "site": np.arange(400) % 2}
    by_site["cause"] = 1 + (rng.random(400) < 0.3 + 0.4 * by_site["site"])
    with pytest.warns(hz.AssumptionWarning, match="mix of causes changes from one stratum"):
        hz.BetaProcessCompetingRisks("Competing(t, cause) ~ strata(site)", by_site).fit(**OPTIONS)


# What is new, against brute force.


def at_risk(time):
    return (DATA["entry"].to_numpy() < time) & (time <= DATA["time"].to_numpy())


def plain_partial_likelihood(eta, ties):
    """For the eight subjects, with the mean and the variance of each increment of the baseline."""
    total, steps = 0.0, {}
    for time in np.unique(DATA["time"][DATA["event"] == 1]):
        dying = ((DATA["time"] == time) & (DATA["event"] == 1)).to_numpy()
        r, d = np.exp(eta), dying.sum()
        rates = [r[:, at_risk(time)].sum(1) - (ties != "breslow") * k / d * r[:, dying].sum(1) for k in range(d)]
        denominator = np.prod(rates, axis=0)
        if ties == "exact" and d == 2:
            denominator = (rates[0] ** 2 - (r[:, at_risk(time)] ** 2).sum(1)) / 2
        total, steps[time] = total + eta[:, dying].sum(1) - np.log(denominator), rates
    return total, steps


@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
@pytest.mark.parametrize("ties", ["efron", "breslow", "exact"])
def test_partial_likelihood_posterior(ties):
    rng, prior = np.random.default_rng(0), compat.pymc().Normal.dist(0.2, 0.8)
    coef = rng.normal(0.2, 0.8, (200_000, 2))
    log_weights, steps = plain_partial_likelihood(coef @ X.T, ties)
    jumps = {time: sum(rng.exponential(1 / rate) for rate in rates) for time, rates in steps.items()}
    survival = [np.exp(-np.exp(coef @ X[0]) * sum(v for time, v in jumps.items() if time <= t)) for t in TIMES[1:]]
    expected = of_weighted(np.column_stack([coef, *survival]), log_weights)

    def moments(rule):
        fit = hz.PartialLikelihoodCox("Surv(entry, time, event) ~ x + z", DATA, ties=rule, coef_prior=prior)
        fit = fit.fit(1000 if rule == "exact" else 10_000, **OPTIONS)
        return of_draws(fit.coefficients().draws, fit.survival(DATA.head(1), TIMES[1:]).draws)

    assert_agree(moments(ties), expected)
    if ties != "exact":
        assert_differ(moments({"efron": "breslow", "breslow": "efron"}[ties]), expected)


@given(st.integers(1, 3000), st.floats(-30, 30), st.integers(0, 5))
def test_efrons_rule_in_closed_form_is_the_sum(d, log_risk, n_others):
    outcome = Surv(np.array([1.0, 2.0]), np.full(2, -np.inf), np.array([True, False]))
    likelihood = PartialMarginal(RiskSets(outcome, np.array([d, n_others + 1.0]), np.zeros(2, int)), efron=True)
    rates = n_others + 1 + np.exp(log_risk) * np.arange(1, d + 1)
    value, gradient = likelihood.value_and_gradient(np.array([log_risk, 0.0]))
    assert value == pytest.approx(d * log_risk - np.log(rates).sum(), rel=1e-9, abs=1e-7)
    assert gradient[1] == pytest.approx(-np.sum((n_others + 1) / rates), rel=1e-7)
    assert gradient.sum() == pytest.approx(0, abs=1e-7 * d)
    np.testing.assert_allclose(
        likelihood.values(LogRisks.of(np.tile([log_risk, 0.0], (5, 1)))), value, rtol=1e-9, atol=1e-7
    )


def test_a_gamma_chain_for_those_at_risk():
    """h_i = α r_i / (the mean of r over those at risk), written out slot by slot, on data without ties."""
    data, chain = DATA.assign(time=[0.4, 0.6, 0.7, 0.75, 1.0, 1.3, 1.5, 1.6]), {"first_shape": 2, "first_rate": 3}
    chain |= {"smoothness": 3, "jump_rate": 2, "jump_decay": 0.0}
    edges = np.unique([*data["entry"], *data["time"]])

    def simulate(rng):
        coef, alpha = rng.normal(0.2, 0.8, (20_000, 2)), brute_force.Chains(rng, 20_000, **chain)
        r, log_weights, own = np.exp(coef @ X.T), 0.0, [0.0]
        for start, stop in pairwise(edges):
            present = ((data["entry"] <= start) & (stop <= data["time"])).to_numpy()
            relative, gained = r / r[:, present].mean(axis=1)[:, None], alpha.cumulative(stop) - alpha.cumulative(start)
            log_weights -= gained * relative[:, present].sum(axis=1)
            for i in np.flatnonzero((data["time"] == stop) & (data["event"] == 1)):
                log_weights += np.log(alpha.hazard(stop) * relative[:, i])
            own.append(own[-1] + gained * relative[:, 0])
        return [coef, *(np.exp(-own[list(edges).index(t)]) for t in (0.3, 0.7, 1.5))], log_weights

    def moments(center):
        options = {"prior": hz.GammaChain(**chain), "coef_prior": compat.pymc().Normal.dist(0.2, 0.8), "center": center}
        fit = hz.GammaChainCox("Surv(entry, time, event) ~ x + z", data, **options).fit(2000, **OPTIONS)
        return of_draws(fit.coefficients().draws, fit.survival(data.head(1), [0.3, 0.7, 1.5]).draws)

    expected = brute_force.posterior(simulate, batches=10)
    assert_agree(moments("risk-set"), expected)
    assert_differ(moments(True), expected)


@pytest.mark.filterwarnings(f"ignore:{MOVED}:hazardry.PriorWarning")
def test_a_frailty_under_a_moving_centre():
    """Rare vast risks defeat the paths of `brute_force`, so prior draws are weighted by the digamma formula instead."""
    rng, n, c, psi = np.random.default_rng(0), 200_000, 2.0, special.digamma
    coef, variance = rng.normal(0.2, 0.8, (n, 2)), rng.exponential(0.5, (n, 1))
    log_frailty = np.log(rng.gamma(1 / variance + 1, variance, (n, 3))) - rng.exponential(variance, (n, 3))
    eta, edges, log_weights = coef @ X.T + log_frailty[:, DATA["g"]], np.unique([*DATA["entry"], *DATA["time"]]), 0.0
    for start, stop in pairwise(edges):
        present, dying = at_risk(stop), ((DATA["time"] == stop) & (DATA["event"] == 1)).to_numpy()
        r = np.exp(eta - eta[:, present].mean(axis=1)[:, None])
        log_weights -= c * 0.7 * (stop - start) * psi(c + r[:, present].sum(axis=1))
        b, lost = c + r[:, present & ~dying].sum(axis=1), r[:, dying].T
        if len(lost):
            rise = psi(b + lost[0]) - psi(b) - (psi(b + lost.sum(0)) - psi(b + lost[1]) if len(lost) == 2 else 0)
            log_weights += np.log(np.maximum(rise, 1e-300))
    options = {"prior": hz.BetaProcess(rate=0.7, concentration=c), "frailty": "g", "frailty_prior": 0.5}
    options |= {"center": "risk-set", "coef_prior": compat.pymc().Normal.dist(0.2, 0.8)}
    fit = hz.BetaProcessCox("Surv(entry, time, event) ~ x + z", DATA, **options).fit(**OPTIONS)
    assert_agree(of_draws(fit.coefficients().draws), of_weighted(np.hstack([coef, variance]), log_weights))


def test_without_covariates_the_increments_are_nelson_and_aalens(melanoma):
    fit = hz.PartialLikelihoodCox("Surv(years, died) ~ 1", melanoma).fit(**OPTIONS)
    classical = hz.baselines.nelson_aalen("Surv(years, died) ~ 1", melanoma).cumulative_hazard(times=[2, 8]).to_frame()
    assert_agree(
        of_draws(fit.cumulative_hazard(times=[2, 8]).draws), exact(classical["estimate"], classical["sd"] ** 2)
    )
    prior = hz.PartialLikelihoodCox("Surv(years, died) ~ ulcer", melanoma).sample_prior(random_seed=1)
    assert stats.kstest(prior.coefficients().draws.values.ravel(), stats.norm(0, 5).cdf).pvalue > 1e-5
    with pytest.raises(hz.DataError, match="no prior on the baseline"):
        prior.survival()
