"""The classical estimators of the additive model, their limits, and the panel plot."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import hazardry as hz
from hazardry.baselines import aalen, monotone_aalen_limits
from monte_carlo import Z

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.InconsistentEstimatorWarning", "ignore::hazardry.RankWarning")

METHODS = ["ols", "wls", "npmle", "nonnegative", "piecewise"]
MELANOMA = "Surv(years, died) ~ male + thickness + ulcer"
REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "aalen.json").read_text())["fits"]
SET_T = pd.DataFrame({"t": [1, 1, 2, 2, 2, 3, 4, 4], "e": [1, 1, 1, 1, 0, 1, 1, 0], "x": [1, 1, 1, 0, 1, 0, 1, 0]})
TRUTH, RATES = {"a": 5.0, "b": 1.0, "c": 2.0}, np.array([1.0, 2.0, 3.0])
LAWS = {name: stats.expon(scale=1 / rate) for name, rate in zip(TRUTH, RATES, strict=True)}
EXAMPLE = "Surv(time, event) ~ 0 + a + b + c"


def example(n, rng):
    x = pd.DataFrame(rng.exponential(1 / RATES, (n, 3)), columns=list(TRUTH))
    return hz.simulate(x, additive=TRUTH, censoring=0.5, random_seed=rng)


def numbers(estimate):
    return estimate.to_frame()[["estimate", "sd"]].to_numpy()


@pytest.mark.parametrize("case", REFERENCE, ids=["distinct", "tied", "delayed"])
def test_least_squares_matches_r(melanoma, case):
    whole = np.ceil(melanoma["years"])
    fit = aalen(case["formula"], melanoma.assign(whole_years=whole, entry=(melanoma["age"] % 3 == 0) * (whole // 2)))
    expected = np.column_stack([np.ravel(case["estimate"]), np.ravel(case["sd"])])
    np.testing.assert_allclose(numbers(fit.cumulative_coefficients(case["times"])), expected, rtol=1e-8)
    np.testing.assert_allclose(fit.term_tests()["z"], case["z"], rtol=1e-8)


def test_melanoma_npmle_and_its_warning(melanoma):
    with pytest.warns(hz.InconsistentEstimatorWarning, match="GammaChainAalen.*piecewise"):
        fit = aalen(MELANOMA, melanoma, method="npmle")
    expected = [0.024515, 0.328445, 0.018976, 0.194943]
    np.testing.assert_allclose(fit.cumulative_coefficients(5).values.ravel(), expected, atol=6e-7)


def test_one_sample_fits_are_the_familiar_ones():
    formula, times = "Surv(t, e) ~ 1", [1, 2, 4]
    npmle, product_limit = aalen(formula, SET_T, method="npmle"), hz.baselines.kaplan_meier(formula, SET_T)
    assert not npmle.warnings
    assert npmle.log_likelihood == pytest.approx(product_limit.log_likelihood)
    np.testing.assert_allclose(npmle.survival(times=times).values, product_limit.survival(times=times).values)
    nelson = numbers(hz.baselines.nelson_aalen(formula, SET_T).cumulative_hazard(times=times))
    for method in METHODS[:3]:
        np.testing.assert_allclose(numbers(aalen(formula, SET_T, method=method).cumulative_hazard(times=times)), nelson)
    for method in METHODS[3:]:
        rates = numbers(aalen(formula, SET_T, method=method, breaks=[2]).coefficients([2, 3]))
        np.testing.assert_allclose(rates, [[4 / 14, 2 / 14], [2 / 5, 2**0.5 / 5]])


def best(objective, n):
    starts = np.random.default_rng(0).uniform(0.05, 1, (3, n))
    options = {"bounds": [(1e-12, 50)] * n, "options": {"ftol": 1e-14, "gtol": 1e-10}}
    return min((optimize.minimize(objective, start, **options) for start in starts), key=lambda r: r.fun)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_no_jump_is_more_likely_than_the_npmle(seed, d):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(9), rng.permutation(9) % 2, rng.exponential(size=9)])
    rows = pd.DataFrame({"t": 1.0, "e": np.arange(9) < d, "a": x[:, 1], "b": x[:, 2]})
    fit = aalen("Surv(t, e) ~ a + b", rows, method="npmle")

    def loss(v):
        return (x[d:] @ v).sum() - np.log(-np.expm1(-x[:d] @ v)).sum()

    assert -fit.log_likelihood == pytest.approx(loss(np.minimum(fit.log_jumps[0], 1e3)))
    assert -fit.log_likelihood <= best(loss, 3).fun + 1e-9


@pytest.mark.parametrize("method", METHODS[3:])
def test_piecewise_levels_solve_their_constrained_problem(melanoma, method):
    rows = melanoma.assign(entry=melanoma["years"] * (melanoma["age"] % 4) / 5)
    fit = aalen("Surv(entry, years, died) ~ male + thickness + ulcer", rows, method=method, breaks=[3])
    x = np.column_stack([np.ones(len(rows)), rows[["male", "thickness", "ulcer"]]])
    exposure = np.clip(rows["years"], 0, 3) - np.clip(rows["entry"], 0, 3)
    dying = x[(rows["died"] == 1) & (rows["years"] <= 3)]
    loss = {
        "piecewise": lambda a: exposure @ (x @ a) - np.log(dying @ a).sum(),
        "nonnegative": lambda a: exposure @ (x @ a) ** 2 - 2 * (dying @ a).sum(),
    }[method]
    levels = fit.coefficients(1).values.ravel()
    assert (levels == 0).any()
    np.testing.assert_allclose(levels, best(loss, 4).x, atol=1e-5)


@pytest.mark.parametrize("method", METHODS[3:])
def test_piecewise_errors_for_two_groups_are_those_of_poisson_rates(method):
    fit = aalen("Surv(t, e) ~ x", SET_T, method=method, breaks=1)
    np.testing.assert_allclose(numbers(fit.hazard({"x": [0, 1]}, 1)), [[2 / 9, 2**0.5 / 9], [4 / 10, 2 / 10]])


def test_piecewise_summaries_agree_with_its_curve(melanoma):
    fit, new = aalen(MELANOMA, melanoma, method="piecewise"), {"male": [1], "thickness": [6.0], "ulcer": [1]}
    grid = np.linspace(0, 8, 2001)
    curve = fit._survival(fit.data.rows(new), grid)
    step = np.r_[0.5, np.ones(1999), 0.5] * 8 / 2000
    expected = [curve.value @ step, np.sqrt((curve.noise * step).sum_runs(2001).variance()[0])]
    np.testing.assert_allclose(numbers(fit.restricted_mean(8, new))[0], expected, rtol=1e-5)
    median = fit.quantile(0.5, new).to_frame().iloc[0]
    assert fit.survival(new, median["estimate"]).values.item() == pytest.approx(0.5)
    assert fit.survival(new, median["lower"]).to_frame()["lower"].item() == pytest.approx(0.5, abs=1e-4)
    later = fit.survival(new, [1, 1 + fit.median_residual_life(new, given=1).values.item()]).values.ravel()
    assert later[1] / later[0] == pytest.approx(0.5)


def test_limits_match_their_closed_form_for_exponential_covariates():
    """Among survivors the x_j / r_j are independent standard exponentials E_j, so only E[E_k V_j] is needed."""
    alpha = np.array(list(TRUTH.values()))
    limits = monotone_aalen_limits(LAWS, TRUTH, [0.5])
    np.testing.assert_allclose(limits["truth"], alpha / 2)
    for name, own in (("npmle", 11 / 18), ("beta_process", 1 / 2)):
        moments = np.where(np.eye(3), own, (1 - own) / 2)
        exact = integrate.quad_vec(
            lambda t, m=moments: (RATES + alpha * t) * (m @ (alpha / (RATES + alpha * t))), 0, 0.5
        )
        np.testing.assert_allclose(limits[name], exact[0], rtol=3e-3)


def test_limits_follow_the_chances_the_prior_and_time():
    table, truth = {"x": [0, 1], "p": [1, 3]}, {"Intercept": lambda t: 2 * t, "x": 0}
    prior = {"Intercept": hz.BetaProcess(rate=1, concentration=4), "x": hz.BetaProcess(rate=3)}
    limits = monotone_aalen_limits(table, truth, 2, prior=prior, weights="p")
    np.testing.assert_allclose(limits[["truth", "npmle", "beta_process"]], [[4, 1, 2.5], [0, 4, 2]], rtol=1e-5)
    alone = monotone_aalen_limits(LAWS, {"a": 5.0}, [0.2, 1])
    np.testing.assert_allclose(alone[["npmle", "beta_process"]], [[1, 1], [5, 5]])


@pytest.mark.slow
def test_each_estimator_approaches_its_own_limit():
    rng, t = np.random.default_rng(1), 0.5
    limits, samples = monotone_aalen_limits(LAWS, TRUTH, t), [example(6000, rng) for _ in range(16)]
    failed = np.array([((rows["time"] <= t) & rows["event"]).mean() for rows in samples])

    def distance(values, limit):
        return np.abs(values.mean(axis=0) - limits[limit]) / (values.std(axis=0, ddof=1) / np.sqrt(len(values)))

    bound = stats.t.isf(stats.norm.sf(Z), len(samples) - 1)
    for method in METHODS:
        fits = [aalen(EXAMPLE, rows, method=method) for rows in samples]
        values = np.array([fit.cumulative_coefficients(t).values.ravel() for fit in fits])
        right, wrong = ("npmle", "truth") if method == "npmle" else ("truth", "npmle")
        assert distance(values, right).max() < bound < distance(values, wrong).min(), method
        gap = np.array([fit.average_intensity(t).values.item() for fit in fits]) - failed
        assert np.abs(gap).max() < Z * np.sqrt(failed.mean() / 6000), method
    means = np.array([hz.BetaProcessAalen(EXAMPLE, rows).moments(t)["estimate"][:, 0] for rows in samples])
    assert distance(means, "beta_process").max() < bound < distance(means, "truth").min()
    assert distance(means, "npmle").max() > bound


def test_weighting_is_right_for_the_weights_it_states():
    """A direct regression at each event time, with weights from the window before it."""
    rows = example(120, np.random.default_rng(2)).sort_values("time")
    x, time, bandwidth = rows[list(TRUTH)].to_numpy(), rows["time"].to_numpy(), 0.3
    events = np.flatnonzero(rows["event"] & (time <= 0.5))
    plain, total = np.array([np.linalg.pinv(x[i:])[:, 0] for i in events]), 0
    for i in events:
        past, weight = plain[(time[events] >= time[i] - bandwidth) & (events < i)], np.ones(len(x) - i)
        if len(past) >= 15:
            hazard = np.maximum(x[i:] @ past.sum(axis=0), np.linalg.norm(x[i:] @ past.T, axis=1))
            weight = 1 / np.maximum(hazard, 0.01 * hazard.mean())
        total += np.linalg.solve((x[i:].T * weight) @ x[i:], x[i] * weight[0])
    fit = aalen(EXAMPLE, rows, method="wls", bandwidth=bandwidth)
    np.testing.assert_allclose(fit.cumulative_coefficients(0.5).values.ravel(), total)
    assert not np.allclose(total, plain.sum(axis=0), atol=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_order_weights_units_splitting_and_saving_change_nothing(melanoma, method, tmp_path):
    rows = melanoma.assign(years=np.ceil(melanoma["years"] * 4) / 4, entry=0.0, n=1 + melanoma["age"] % 3)
    new = pd.DataFrame({"male": [0, 1], "thickness": [4.0, 6.0], "ulcer": [1, 1]})
    fit = aalen(MELANOMA, rows, method=method, weights="n")
    expected = numbers(fit.survival(new, [2, 5]))

    repeated = rows.loc[rows.index.repeat(rows["n"])].sample(frac=1, random_state=0)
    np.testing.assert_array_equal(numbers(aalen(MELANOMA, repeated, method=method).survival(new, [2, 5])), expected)
    late = rows["years"] > 1.1
    split = pd.concat([rows[~late], rows[late].assign(years=1.1, died=0), rows[late].assign(entry=1.1)])
    other = aalen(MELANOMA.replace("(", "(entry, "), split, method=method, weights="n")
    np.testing.assert_allclose(numbers(other.survival(new, [2, 5])), expected, rtol=1e-7)
    other = aalen(MELANOMA, rows.eval("years = years * 1e6\nthickness = thickness / 1e6"), method=method, weights="n")
    rescaled = numbers(other.survival(new.eval("thickness = thickness / 1e6"), [2e6, 5e6]))
    np.testing.assert_allclose(rescaled, expected, rtol=1e-6)

    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    np.testing.assert_array_equal(numbers(loaded.survival(new, [2, 5])), expected)


def test_least_squares_is_blind_to_a_covariates_origin():
    near, far = (aalen("Surv(t, e) ~ x", SET_T.assign(x=SET_T["x"] + s)).survival({"x": [s + 1]}) for s in (0, 2000))
    np.testing.assert_allclose(numbers(far), numbers(near), rtol=1e-6)


def test_survival_above_one_is_flagged():
    rows = {"t": [1, 2, 3, 4], "e": [1] * 4, "x": [0, 1, 2, 3]}
    with pytest.warns(hz.RangeWarning, match="above 1"):
        table = aalen("Surv(t, e) ~ x", rows).survival({"x": [0, 3]}, 1).to_frame()
    assert list(table["out_of_range"]) == list(table["estimate"] > 1) == [False, True]
    for method in METHODS[2:]:
        curves = aalen("Surv(t, e) ~ x", rows, method=method).survival({"x": [0, 3]}).values
        assert (np.diff(curves, prepend=1.0) <= 0).all()


@pytest.mark.parametrize("method", ["ols", "wls"])
@pytest.mark.parametrize("unit", [1, 3, -7, 1e-9, 1e9])
def test_a_hazard_that_is_zero_but_for_rounding_is_not_flagged(method, unit):
    """Nobody with x = 0 dies, so their hazard is exactly 0. Just outside the data, it is truly negative."""
    died = np.array([1, 0] * 4)
    fit = aalen("Surv(t, e) ~ x", {"t": np.arange(1, 9), "e": died, "x": unit * died}, method=method)
    assert "out_of_range" not in fit.survival({"x": [0]}).to_frame()
    with pytest.warns(hz.RangeWarning):
        assert fit.survival({"x": [-1e-6 * unit]}, 8).to_frame()["out_of_range"].all()


def test_lost_rank_is_reported():
    with pytest.warns(hz.RankWarning, match="lost at time 5"):
        fit = aalen("Surv(t, e) ~ x", {"t": range(1, 7), "e": [1] * 6, "x": [0, 1, 0, 1, 0, 0]})
    with pytest.warns(hz.ExtrapolationWarning):
        np.testing.assert_allclose(fit.cumulative_coefficients([4, 6]).values, [[7 / 12] * 2, [11 / 12] * 2])
    with pytest.warns(hz.RankWarning, match=r"\(4, 6\]"):
        aalen("Surv(t, e) ~ x", fit.data.frame, method="piecewise", breaks=[4])


@pytest.mark.parametrize("method", METHODS[2:])
def test_monotone_methods_explain_their_assumption(method):
    with pytest.raises(hz.DataError, match=r"adds hazard, so 'x' cannot be negative: see rows 3, 5, 7"):
        aalen("Surv(t, e) ~ x", SET_T.assign(x=SET_T["x"] - 0.5), method=method)
    with pytest.raises(hz.DataError, match="all 0 cannot have an event: see rows 3, 5"):
        aalen("Surv(t, e) ~ 0 + x", SET_T, method=method)
    with pytest.raises(hz.DataError, match="cannot be negative"):
        aalen("Surv(t, e) ~ x", SET_T, method=method).survival({"x": [-0.5]})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("t", "e"),
    [
        ([1, 2], [0, 0]),
        ([1], [1]),
        ([2, 2, 2], [1, 1, 1]),
        ([0, 1, 2], [1, 0, 1]),
        ([3, 5, 7] + [10] * 100, [1] * 3 + [0] * 100),
    ],
    ids=["no-events", "one-row", "all-tied", "time-0", "rare"],
)
def test_degenerate_samples_give_estimates(method, t, e):
    fit = aalen("Surv(t, e) ~ 1", {"t": t, "e": e}, method=method)
    assert np.isfinite(fit.summary()[["estimate", "sd"]]).all(axis=None)
    assert np.isfinite(numbers(fit.survival())).all()
    assert 0 < fit.restricted_mean(max(t)).values.item() <= max(t)
    assert fit.average_intensity(max(t)).values.item() == pytest.approx(np.mean(e))


@pytest.mark.parametrize(
    "options",
    [{"method": "mle"}, {"breaks": 2}, {"bandwidth": 1}, {"method": "wls", "bandwidth": 0}]
    + [{"method": "piecewise", "breaks": breaks} for breaks in (0, 2.5, [9], [2, 1], ["a"], 10**9)],
)
def test_bad_options_are_refused(options):
    with pytest.raises(hz.DataError):
        aalen("Surv(t, e) ~ x", SET_T, **options)


def test_panels_overlay_fits_term_by_term(melanoma):
    fits = [
        aalen("Surv(years, died) ~ ulcer", melanoma),
        aalen("Surv(years, died) ~ male", melanoma, method="piecewise"),
    ]
    figure = hz.plot_cumulative_coefficients(fits, average_intensity=True)
    curves = {ax.get_title(): [line for line in ax.lines if line.get_gid() == "curve"] for ax in figure.axes}
    assert {title: [line.get_color() for line in lines] for title, lines in curves.items()} == {
        "Intercept": ["C0", "C1"],
        "ulcer": ["C0"],
        "male": ["C1"],
        "Average intensity": ["C0", "C1"],
    }
    np.testing.assert_array_equal(curves["male"][0].get_ydata(), fits[1].cumulative_coefficients().values[1])
    assert [text.get_text() for text in figure.legends[0].texts] == [fit.title for fit in fits]
    with pytest.raises(hz.DataError, match="no cumulative coefficients"):
        hz.plot_cumulative_coefficients(hz.baselines.kaplan_meier("Surv(t, e) ~ 1", SET_T))
    with pytest.raises(hz.DataError, match="terms must be"):
        hz.plot_cumulative_coefficients(fits, terms=["age"])
