"""The classical estimators against published values, hand calculations and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import hazardry as hz
from hazardry import baselines
from monte_carlo import Z

THICKNESS = "Surv(years, died) ~ thickness"


def test_melanoma_values_of_r(melanoma):
    table = baselines.cox("Surv(years, died) ~ male + thickness + ulcer", melanoma).summary()
    np.testing.assert_allclose(table["estimate"], [0.4594907, 0.1134489, 1.1668079], atol=1e-6)
    np.testing.assert_allclose(table["sd"], [0.266758, 0.037937, 0.311462], atol=1e-6)
    at_five = baselines.kaplan_meier("Surv(years, died) ~ 1", melanoma).survival(times=5).to_frame()
    np.testing.assert_allclose(at_five[["estimate", "sd"]], [[0.7687371, 0.0303277]], atol=1e-7)
    assert baselines.logrank("Surv(years, died) ~ ulcer", melanoma).statistic == pytest.approx(29.56299, abs=1e-5)


def test_melanoma_logistic_and_extended(melanoma):
    """Reference values centre thickness at 2.92 mm, its mean to three digits."""
    formula = "Surv(years, died) ~ I(thickness - 2.92)"
    logistic = baselines.cox(formula, melanoma, relative_risk="logistic", center=False)
    assert logistic.parameters[0] == pytest.approx(0.98088, abs=1e-5)
    assert 1 / logistic.covariance[0, 0] / 205 == pytest.approx(0.13379, abs=1e-5)
    kappa = baselines.cox(formula, melanoma, relative_risk="extended", center=False).summary().loc["kappa"]
    np.testing.assert_allclose(kappa[["estimate", "lower", "upper"]], [1.00786, 0.87344, 1.11840], atol=1e-5)


@pytest.mark.parametrize(
    ("right", "link", "risk"),
    [
        ("thickness + ulcer", "logistic", lambda x, b: special.expit(x @ b)),
        ("logistic(thickness) + ulcer", "exp", lambda x, b: special.expit(x[:, 0] * b[0]) * np.exp(x[:, 1] * b[1])),
        ("thickness + ulcer", "extended", lambda x, b: np.exp(x @ b[:2]) / (1 + np.exp(x @ b[:2])) ** b[2]),
    ],
)
def test_other_links_against_the_definition(melanoma, right, link, risk):
    data = melanoma.assign(years=np.ceil(melanoma["years"]))
    x = (data[["thickness", "ulcer"]] - data[["thickness", "ulcer"]].mean()).to_numpy()
    dying = data["died"].to_numpy() == 1
    at_risk = data["years"].to_numpy() >= data["years"].to_numpy()[dying, None]

    def log_likelihood(b):
        return np.sum(np.log(risk(x, b)[dying] / (at_risk @ risk(x, b))))

    fit = baselines.cox(f"Surv(years, died) ~ {right}", data, relative_risk=link, ties="breslow")
    b = fit.parameters
    assert fit.log_likelihood == pytest.approx(log_likelihood(b))
    assert fit.log_likelihood >= -optimize.minimize(lambda b: -log_likelihood(b), np.full(len(b), 0.5)).fun - 1e-9
    h = 1e-4 * np.eye(len(b))
    hessian = [[sum(s * t * log_likelihood(b + s * u + t * v) for s in (1, -1) for t in (1, -1)) for u in h] for v in h]
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), -np.array(hessian) / 4e-8, rtol=1e-4, atol=1e-4)
    breslow = np.sum((data["years"][dying] <= 5) / (at_risk @ risk(x, b)))
    assert fit.cumulative_baseline(5).values.item() == pytest.approx(breslow)
    assert fit.cumulative_hazard(data.head(1), 5).values.item() == pytest.approx(breslow * risk(x, b)[0])


def test_nelson_aalen_worked_example():
    data = {"t": [0.2, 0.5, 0.7, 1.1, 2.0], "e": [1, 1, 1, 1, 0], "n": [1, 3, 1, 1, 10]}
    expected = {
        ("true", "binomial"): ([1 / 16, 3 / 15, 1 / 12, 1 / 11], [15 / 16**3, 36 / 15**3, 11 / 12**3, 10 / 11**3]),
        ("rounded", "poisson"): (
            [1 / 16, 1 / 15 + 1 / 14 + 1 / 13, 1 / 12, 1 / 11],
            [16**-2, 15**-2 + 14**-2 + 13**-2, 12**-2, 11**-2],
        ),
    }
    for (ties, variance), (steps, variances) in expected.items():
        fit = baselines.nelson_aalen("Surv(t, e) ~ 1", data, weights="n", ties=ties, variance=variance)
        table = fit.cumulative_hazard(times=data["t"][:4]).to_frame()
        np.testing.assert_allclose(table["estimate"], np.cumsum(steps))
        np.testing.assert_allclose(table["sd"] ** 2, np.cumsum(variances))
        np.testing.assert_allclose(
            table["upper"], table["estimate"] * np.exp(1.959964 * table["sd"] / table["estimate"]), rtol=1e-6
        )


def test_likelihood_ratio_worked_example():
    fit = baselines.cox("Surv(t, e) ~ x", {"t": [1, 3, 4, 7, 8], "e": [1, 1, 0, 0, 1], "x": [1, 0, 1, 0, 1]})
    r = np.sqrt(2 / 3)
    assert fit.parameters[0] == pytest.approx(np.log(r))
    assert fit.tests().loc["Likelihood-ratio", "statistic"] == pytest.approx(
        2 * np.log(20 * r / (3 * r + 2) / (2 * r + 2))
    )


def test_exponential_likelihood_worked_example():
    fit = baselines.aft("Surv(t, e) ~ 1", {"t": [1.23, 1.97, 1.17], "e": [1, 1, 0]}, distribution="exponential")
    rate = 2 / 4.37
    assert fit.log_likelihood == pytest.approx(2 * np.log(rate) - rate * 4.37)


@pytest.mark.parametrize(
    ("options", "weight"),
    [
        ({"weighting": "gehan-breslow"}, lambda y, s: y),
        ({"weighting": "tarone-ware"}, lambda y, s: np.sqrt(y)),
        ({"weighting": "fleming-harrington", "rho": 0.5, "gamma": 2}, lambda y, s: s**0.5 * (1 - s) ** 2),
    ],
)
def test_weighted_rank_tests_by_their_sums(melanoma, options, weight):
    data, score, variance, survival = melanoma.assign(years=np.ceil(melanoma["years"])), 0.0, 0.0, 1.0
    for time in np.unique(data["years"][data["died"] == 1]):
        at_risk = data[data["years"] >= time]
        dying = at_risk[(at_risk["years"] == time) & (at_risk["died"] == 1)]
        y, d, share = len(at_risk), len(dying), at_risk["ulcer"].mean()
        score += weight(y, survival) * (dying["ulcer"].sum() - d * share)
        variance += weight(y, survival) ** 2 * stats.hypergeom(y, at_risk["ulcer"].sum(), d).var()
        survival *= 1 - d / y
    fit = baselines.logrank("Surv(years, died) ~ ulcer", data, **options)
    assert fit.statistic == pytest.approx(score**2 / variance)
    assert fit.p_value == pytest.approx(stats.chi2.sf(score**2 / variance, 1))


@pytest.mark.slow
def test_simultaneous_band_covers_whole_curves():
    rng, times, n, covered = np.random.default_rng(1), np.linspace(0.2, 1.5, 14), 300, []
    for _ in range(n):
        data = hz.simulate(300, baseline=1.0, censoring=0.3, random_seed=rng)
        curve = baselines.kaplan_meier("Surv(time, event) ~ 1", data).survival(times=times)
        tables = [curve.to_frame(0.8, simultaneous) for simultaneous in (True, False)]
        covered.append([((t["lower"] <= np.exp(-times)) & (np.exp(-times) <= t["upper"])).all() for t in tables])
    whole, pointwise = np.mean(covered, axis=0)
    assert abs(whole - 0.8) < Z * np.sqrt(0.16 / n) < 0.8 - pointwise


def test_cox_contrast_keeps_the_covariance(melanoma):
    """A ratio of cumulative hazards is exp(β) with the error of β alone, for the baseline's cancels."""
    fit = baselines.cox(THICKNESS, melanoma)
    hazards = fit.cumulative_hazard({"thickness": [1.0, 2.0]}, [3, 6])
    ratio = (hazards.sel(row=1) / hazards.sel(row=0)).to_frame()
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(ratio[column], np.exp(fit.summary()[column].item()))


def test_frailty_curves_and_their_limits(melanoma):
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"g": np.arange(600) // 6, "x": rng.normal(size=600)})
    rows["log_z"] = np.log(rng.gamma(2, 0.5, 100))[rows["g"]]
    data = hz.simulate(rows, baseline=1.0, coefficients={"x": 0.5, "log_z": 1.0}, follow_up=2, random_seed=rng)
    fit = baselines.cox("Surv(time, event) ~ x", data, frailty="g")
    variance = fit.summary().loc["frailty_variance"]
    assert variance["lower"] < variance["estimate"] < variance["upper"]
    assert abs(variance["estimate"] - 0.5) < Z * variance["sd"]
    population = fit.population_survival({"x": 0}, 1).to_frame().iloc[0]
    assert abs(population["estimate"] - 1.5**-2) < Z * population["sd"]
    none = baselines.cox(THICKNESS, melanoma, frailty="year")
    assert none.frailty_variance == 0
    assert none.parameters == pytest.approx(baselines.cox(THICKNESS, melanoma).parameters)


def test_population_curves_under_frailty():
    a = np.array([0.0, 0.3, 2.0])
    members = {
        hz.GammaFrailty(0.7): stats.gamma(1 / 0.7, scale=0.7),
        hz.PowerVarianceFrailty.with_variance(0.7, m=-0.5): stats.invgauss(0.7, scale=1 / 0.7),
    }
    for frailty, z in members.items():
        mass, moment = (
            [integrate.quad(lambda u, k=k, v=v, z=z: u**k * np.exp(-u * v) * z.pdf(u), 0, np.inf)[0] for v in a]
            for k in (0, 1)
        )
        np.testing.assert_allclose(frailty.population_survival(a), mass, rtol=1e-6)
        np.testing.assert_allclose(frailty.population_hazard(2.0, a), 2 * np.divide(moment, mass), rtol=1e-6)
        assert frailty.variance == pytest.approx(z.var())
    assert hz.PowerVarianceFrailty(phi=2, nu=1, m=1).population_survival(np.inf) == pytest.approx(np.exp(-2))
    np.testing.assert_allclose(hz.GammaFrailty(0).population_survival(a), np.exp(-a))
    with pytest.raises(hz.DataError, match="phi × m"):
        hz.PowerVarianceFrailty(phi=1, nu=1, m=-0.5)


def test_check_plots_show_what_they_say(melanoma):
    fit = baselines.cox("Surv(years, died) ~ thickness + age + strata(ulcer)", melanoma)
    panel = fit.plot_schoenfeld().axes[1]
    assert panel.get_title() == "age"
    np.testing.assert_allclose(panel.lines[0].get_ydata(), fit.residuals("scaled-schoenfeld")["age"])
    ax = fit.plot_log_cumulative_hazards()
    assert (ax.get_yscale(), ax.get_legend_handles_labels()[1]) == ("log", ["ulcer=0", "ulcer=1"])
    ax = baselines.plot_cox_snell({"stratified": fit, "plain": baselines.cox(THICKNESS, melanoma)})
    assert ax.get_legend_handles_labels()[1] == ["stratified", "plain"]
    assert ax.lines[0].get_xdata().max() == pytest.approx(fit.residuals("cox-snell").max())
    texts = [text.get_text() for text in baselines.kaplan_meier("Surv(years, died) ~ ulcer", melanoma).plot().texts]
    assert {"At risk", "115", "90"} <= set(texts)
